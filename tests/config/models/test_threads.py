import threading

from kit.sensors import load, walk
from softsense.estimation.symbolic.casadi_call import Compiled


def test_model_that_another_thread_drops_is_freed_only_by_the_next_builder(tmp_path, monkeypatch):
    """Freeing expressions while another thread builds some crashes CasADi."""
    sensor = walk(
        model={"type": "equations", "next": {"x": "x"}, "measure": {"y": "x", "lab": "x"}}
    )
    held, freed_in = [load(tmp_path, sensor)], set()
    monkeypatch.setattr(Compiled, "__del__", lambda _: freed_in.add(threading.get_ident()), False)
    dropper = threading.Thread(target=held.clear)
    dropper.start()
    dropper.join()
    load(tmp_path, sensor)
    assert freed_in == {threading.get_ident()}
