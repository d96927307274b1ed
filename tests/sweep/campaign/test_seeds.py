"""The keys `seed` and `replicas`, and the names of points."""

import pytest

LADDER = """
replicas: 3
runs:
  - {name: cold, mdot: [1e-8, 2e-8], resolution: 32, seed: 5}
  - {name: fine, continue_from: cold, resolution: 48, duration: 0.4}
"""


def list_point_names(campaign):
    return list(dict.fromkeys(run.point_name for run in campaign.runs))


def test_first_replica_is_the_run_without_replicas(load_text):
    (single,), runs = load_text("mdot: 1e-8").runs, load_text("mdot: 1e-8\nreplicas: 3").runs
    assert [run.parameters for run in runs] == [single.parameters.replace(seed=k) for k in range(3)]


@pytest.mark.parametrize(("child_seed", "offset"), [("", 0), (", seed: 20", 15)])
def test_each_replica_continues_its_own_parent(load_text, child_seed, offset):
    campaign = load_text(LADDER.replace("duration: 0.4", f"duration: 0.4{child_seed}"))
    children = [run for run in campaign.runs if run.parent]
    assert len(campaign.runs) == 2 * len({run.parent for run in children}) == 12
    assert [campaign.by_id[run.parent].parameters.seed for run in children] == [5, 6, 7] * 2
    assert [run.parameters.seed - offset for run in children] == [5, 6, 7] * 2
    assert list_point_names(campaign) == ["mdot = 1e-8", "mdot = 2e-8"]


@pytest.mark.parametrize("resolution", [32, 48])
def test_children_of_one_parent_with_several_seeds_are_its_point(load_text, resolution):
    child = f"{{continue_from: a, seed: [0, 1, 2], resolution: {resolution}, duration: 0.4}}"
    campaign = load_text(f"runs: [{{name: a, mdot: 1e-8, resolution: 32}}, {child}]")
    assert (len(campaign.runs), list_point_names(campaign)) == (4, ["mdot = 1e-8"])


@pytest.mark.parametrize(("text", "expected"), [("", 4), ("replicas: 2", 2)])
def test_converge_leaves_the_seeds_to_the_policy(load_text, text, expected):
    campaign = load_text(f"mdot: 1e-8\nconverge: true\n{text}")
    assert (campaign.replicas, len(campaign.points)) == (expected, 1)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("replicas: 0", "replicas: 0 is out of range; use 1 to 1000"),
        ("replicas: 1001", "replicas: 1001 is out of range; use 1 to 1000"),
        ("replicas: 2.5", "replicas: 2.5 is not an integer; use 2 or 3"),
        ("replicas: many", "replicas: 'many' is not a number; use an integer (1 to 1000)"),
        ("replicas: true", "use an integer (1 to 1000)"),
        ("replicas: [2, 3]", "use an integer (1 to 1000)"),
        ("replicas:", "replicas: is empty"),
        ("fixed: {replicas: 2}", "fixed.replicas: belongs at the top level"),
        ("seed: -1", "seed: -1 is out of range; use 0 to 1e9"),
        ("seed: 2e9", "seed: 2e9 is out of range; use 0 to 1e9"),
        ("seed: 1.5", "seed: 1.5 is not an integer"),
        ("seed: 1e9\nreplicas: 2", "use at most 999999999"),
        ("replicas: 1000\ngrid: {mass: {from: 1, to: 2, count: 51}}", "lower replicas"),
        ("mdot: 1e-8\nconverge: true\nseed: [1, 2]", "give one seed, and set replicas"),
    ],
)
def test_invalid_value_gives_one_error(get_load_error, text, expected):
    message = get_load_error(text)
    assert expected in message and "\n" not in message


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("mdot: 0.3 Edd\nresolution: [32, 48]", ["mdot = 0.3 Edd"]),
        (
            "grid: {luminosity: [0.22 Edd, 0.3 Edd], inclination: 20, spin_frequency: [400 Hz]}",
            ["L = 0.22 Edd", "L = 0.3 Edd"],
        ),
        (
            "luminosity: 0.2 Edd\nspin_frequency: [400 Hz, 500]",
            ["spin_frequency = 400 Hz", "spin_frequency = 500"],
        ),
        (
            "runs: [{mdot: 1e-8}, {mdot: 2e-8, inclination: 20}]",
            ["mdot = 1e-8", "mdot = 2e-8, inclination = 20"],
        ),
        (
            "runs: [{mdot: 1e-8}, {name: bright, mdot: 2e-8}, "
            "{continue_from: bright, mdot: 1e-8, duration: 0.4}]",
            ["mdot = 1e-8", "mdot = 2e-8", "mdot = 1e-8, continued from bright"],
        ),
        (
            "mdot_table: [[[0, 0], [1, 1e-8]], [[0, 1e-8], [1, 0]]]",
            ["mdot_table = 2 rows", "mdot_table = 2 rows (2)"],
        ),
    ],
)
def test_point_name_has_the_distinguishing_values_as_typed(load_text, text, expected):
    assert list_point_names(load_text(text)) == expected
