from torchode import functions


def test_list_names_every_method_function_and_suite(command):
    words = set(command("list").out.split())
    assert {"de", "ode", "code", *functions.names(), *functions.suites()} <= words


def test_a_suite_is_listed_with_boxes_and_minima(command):
    lines = command("list ODE2008").out.splitlines()
    assert len(lines) == 1 + 58
    assert lines[5].split() == ["ode2008/f5", "10", "[-5.12,", "5.12]", "0"]


def test_methods_are_listed_with_their_defaults(command):
    settings = {row["method"]: row["settings"] for row in command("list methods --json").json()}
    assert (settings["ode"]["F"], settings["ode"]["jump_rate"]) == (0.5, 0.3)


def test_suites_are_listed_with_their_sizes(command):
    assert {"suite": "cec2005", "size": 25} in command("list suites --json").json()
