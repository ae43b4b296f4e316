import itertools

from tests.deploy.kit import ALERTS, DASHBOARD

PANELS = DASHBOARD["panels"]


def test_it_leads_with_throughput_and_beta():
    top = [panel["title"] for panel in PANELS if panel["gridPos"]["y"] == 0]
    assert top == ["Throughput", "β"]


def test_the_line_on_beta_is_where_its_alert_fires():
    (alert,) = (rule for rule in ALERTS if rule["alert"] == "VosBetaHigh")
    (panel,) = (panel for panel in PANELS if panel["title"] == "β")
    line = panel["fieldConfig"]["defaults"]["thresholds"]["steps"][-1]["value"]
    assert alert["expr"].endswith(f"> {line}")


def test_panels_have_their_own_ids_and_places():
    assert len({panel["id"] for panel in PANELS}) == len(PANELS)
    cells = [
        cell
        for at in (panel["gridPos"] for panel in PANELS)
        for cell in itertools.product(
            range(at["x"], at["x"] + at["w"]), range(at["y"], at["y"] + at["h"])
        )
    ]
    assert len(set(cells)) == len(cells)
    assert max(x for x, _ in cells) < 24
