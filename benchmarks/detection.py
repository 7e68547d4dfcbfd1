"""How soon faults in the simulated plants are flagged, and how often healthy ones are."""

from kit.faults import AFTER, FAULTS, detection, false_alarms

PLANTS = "reactor", "reactor_nonlinear", "four_tanks", "building_thermistor", "tank", "building"
SEEDS, HEALTHY = range(100, 103), 20_000

for plant in PLANTS:
    alarms = sum(false_alarms(plant, seed, HEALTHY)[0] for seed in SEEDS)
    print(f"{plant}: {alarms} false alarms in {len(SEEDS) * HEALTHY:,} samples", flush=True)
    for fault in (f for f in FAULTS if f != "fouling" or plant.startswith("reactor")):
        found = [detection(plant, fault, seed) for seed in SEEDS]
        delays = ", ".join(str(each[0]) if each else f"over {AFTER}" for each in found)
        codes = sorted({code for each in found if each for code, _ in each[1]})
        print(f"  {fault:8} after {delays} samples  {' '.join(codes)}", flush=True)
