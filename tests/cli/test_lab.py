import pytest

from kit.labs import counting, lab_only, oracle_x, start_at_9, x_of
from kit.recordings import answer, invoke
from kit.sensors import at
from kit.services import free_port
from softsense.api.access import Access, read_tokens


def lab(api, command, *arguments):
    return answer("lab", command, "walk", *arguments, "--service", api.url)


def test_result_is_as_one_over_http_and_counts_once_across_a_restart(services):
    api = start_at_9(services, lab_only())
    added = lab(api, "add", "-2,5", "--at", at(3))
    assert x_of(added["estimate"]) == oracle_x(9, [(3, -2.5)])
    api = services.start(lab_only())
    said = invoke("lab", "add", "walk", "-2.5", "--at", at(3), "--service", api.url).stdout
    # At sample 3 the variance is 4, so the gain is 4/5; six more samples add 6 to 4/5.
    assert f"lab = -2.5, drawn {at(3)}: applied, 0 samples replayed." in said
    assert "The estimate is now -2 +- 2.6," in said
    assert api.lab(3, -2.5).status_code == 200
    assert [result["id"] for result in lab(api, "list")["results"]] == [added["id"]]


@pytest.mark.parametrize("id", ["S-1", "2024/a b?#%2F.ø"])
def test_result_is_corrected_overruled_withdrawn_and_brought_back(services, id):
    api = start_at_9(services, lab_only({"gate": 3}))
    lab(api, "add", 1, "--at", at(3), "--id", id)
    for command, status, results in [
        (("correct", id, "--at", at(4)), "applied", [(4, 1)]),
        (("correct", id, -40), "set_aside", []),
        (("correct", id, "--overrule-gate"), "applied", [(4, -40)]),
        (("withdraw", id), "withdrawn", []),
        (("correct", id), "applied", [(4, -40)]),
        (("correct", id, 400), "set_aside", []),
    ]:
        receipt = lab(api, *command)
        assert (receipt["status"], x_of(receipt["estimate"])) == (status, oracle_x(9, results))


def test_faults_say_the_fix_and_change_nothing(services):
    labs = [{"name": name, "std": 1, "lab": True, "range": [0, 9]} for name in ("lab", "gc")]
    model = {"type": "discrete", "A": [[1]], "C": [[1], [1]]}
    api = start_at_9(services, lab_only(measurements=labs, model=model))
    add = "add", "walk", "--measurement", "lab", "--at", at(3)
    for arguments, words in [
        (("add", "walk", 1, "--at", at(3)), "Name one with --measurement"),
        (("add", "wlak", 1, "--at", at(3)), "Did you mean walk?"),
        ((*add, "1,234"), "not clearly a number"),
        ((*add, "nan"), "not clearly a number"),
        ((*add, 10), "outside the range of lab"),
        ((*add, 1, "--at", "14:05"), "Write it like 2026-03-02T10:15:20Z"),
        ((*add, 1, "--std", "nan"), "not finite"),
        ((*add, 1, "--trusted", services.folder / "none.pem"), "--trusted"),
        ((*add, 1, "--service", f"http://127.0.0.1:{free_port()}"), "Check --service"),
        (("withdraw", "walk", "S-9"), "has no lab result 'S-9'"),
        (("correct", "walk", "", 1), "ID"),
    ]:
        result = invoke("lab", arguments[0], "--service", api.url, *arguments[1:])
        assert (result.exit_code, words in result.stderr) == (1, True), result.stderr
    assert counting(api) == []


def test_token_comes_from_the_environment(services, monkeypatch):
    monkeypatch.setenv("SOFTSENSE_WRITE_TOKENS", "night shift:s3cret")
    api = services.start(lab_only(), access=Access(read_tokens()))
    assert "Set SOFTSENSE_TOKEN" in invoke("lab", "list", "walk", "--service", api.url).stderr
    monkeypatch.setenv("SOFTSENSE_TOKEN", "s3cret")
    added = lab(api, "add", 1, "--at", at(3))
    assert (added["status"], added["changes"][0]["by"]) == ("pending", "night shift")
