import re
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import Error, expect, sync_playwright

import physiotorch as pt
from physiotorch.records import corrupt, simulate_trend, write_beat_annotations
from tests.helpers import run, save_record

MARKUP = "</script><img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder, clean = tmp_path_factory.mktemp("report"), pt.simulate(60).record
    noisy = corrupt(clean, "PLETH", "low_frequency", 30, 48)
    noisy = replace(noisy, channels=(*noisy.channels[:2], replace(noisy.channels[2], name=f"=PLETH {MARKUP}")))
    save_record(folder / "in", "index", clean)
    save_record(folder / "in/<b> #1", "noisy", noisy, [MARKUP, "Asystole"])
    save_record(folder / "in", "trend", simulate_trend())
    save_record(folder / "in", "long", pt.simulate(1500, fs=125).record.only("abp"))
    sick = pt.simulate(200, dual_chamber=True, ectopic_share=0.05, fibrillation=[(190, 200)], seed=1).record
    header = save_record(folder / "in", "paced", corrupt(sick, "II", "clipping", 80, 90), ["VF", "True alarm"])
    header = header.with_suffix(".hea")
    header.write_text(header.read_text().replace("\n", " 23:58:00 3/4/2150\n", 1))
    (folder / "in/broken.hea").write_text(MARKUP)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("physiotorch.report.traces.MOST_SAMPLES", 40_000)
        assert run("report", folder / "in", "--out", folder / "out", "--comments") == 1
    return folder


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        try:
            yield playwright.chromium.launch(executable_path=shutil.which("chromium"))
        except Error:
            pytest.skip("needs Chromium: install it, or run `playwright install chromium`")


@pytest.fixture
def page(browser, report):
    """Open at the index, offline. Any console message, error, dialog or outside request fails the test."""
    page, trouble = browser.new_page(offline=True), []
    for event in ("console", "pageerror", "dialog"):
        page.on(
            event, lambda happened: "willReadFrequently" in str(happened) or trouble.append(happened)
        )  # of `pixels`
    page.on("request", lambda request: request.url.startswith(("file:", "data:", "blob:")) or trouble.append(request))
    page.goto((report / "out/index.html").as_uri())
    yield page
    page.close()
    assert trouble == []


def pixels(page, colour, canvas="signals"):
    """How many of the canvas's pixels are about this colour."""
    return page.evaluate(
        """([colour, id]) => {
            const canvas = document.getElementById(id);
            const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
            return data.filter((_, i) => i % 4 == 0 && colour.every((c, k) => Math.abs(data[i + k] - c) < 20)).length;
        }""",
        [colour, canvas],
    )


BLUE = [31, 119, 180]
ORANGE = [217, 115, 13]
GREEN = [42, 140, 74]
RED = [214, 39, 40]
PURPLE = [160, 26, 160]
INK = [28, 36, 48]
GRID = [235, 130, 130]


def test_the_index_lists_the_worst_first(page):
    names = page.locator("tr td:first-child").all_inner_texts()
    assert names[:3] == ["broken", "trend", "<b> #1/noisy"]
    page.get_by_role("link", name="index").click()
    expect(page.locator("h1")).to_have_text("index")
    expect(page.locator("#range")).to_have_text("0:00:00.0 to 0:00:20.0")
    assert pixels(page, BLUE) > 1000
    assert pixels(page, RED) == 0


def test_zooming_and_moving(page):
    page.get_by_role("link", name="long").click()
    shown, canvas = page.locator("#range"), page.locator("#signals")
    expect(page.locator("body")).to_contain_text("only one stretch in 3")
    expect(shown).to_have_text("0:00:00.0 to 0:00:20.0")
    page.click("#zoom-in")
    expect(shown).to_have_text("0:00:05.0 to 0:00:15.0")
    canvas.press("ArrowRight")
    expect(shown).to_have_text("0:00:10.0 to 0:00:20.0")
    page.click("#whole")
    expect(shown).to_have_text("0:00:00.0 to 0:25:00.0")
    canvas.hover()
    page.mouse.wheel(0, -200)
    expect(shown).not_to_contain_text("0:00:00.0")
    assert pixels(page, ORANGE) > 1000  # an arterial pressure has its color, also without an ECG above it


def test_a_noisy_record_shows_its_shading_and_verdict_and_its_text_as_text(page):
    page.get_by_role("link", name="noisy").click()
    expect(page.locator("#alarm")).to_contain_text("Asystole alarm: false")
    expect(page.locator("body")).to_contain_text(MARKUP)
    expect(page.locator("#range")).to_have_text("0:00:40.0 to 0:01:00.0")
    assert page.locator("img, b").count() == 0
    assert pixels(page, RED) > 10_000
    page.click("text=All records")
    page.get_by_role("link", name="trend").click()
    expect(page.locator("#forecast tr")).to_have_count(7)
    expect(page.locator("#range")).to_have_text("0:00:00.0 to 2:00:00.0")
    assert "rolling forecast" in page.locator("#trends").get_attribute("aria-label")
    assert pixels(page, INK, "trends") > 200
    assert page.locator("#forecast img").evaluate("image => image.naturalWidth") > 0


def test_a_sick_patient_shows_types_templates_trends_and_the_clock(page):
    page.get_by_role("link", name="paced").click()
    shown = page.locator("#range")
    expect(shown).to_have_text("2150-04-04 00:01:00.0 to 00:01:20.0")
    expect(page.locator("#experts")).to_contain_text("own label, which physiotorch did not use: True alarm")
    expect(page.locator("dl")).to_contain_text("paced beats")
    assert pixels(page, PURPLE) > 2000  # the bar of fibrillation
    assert page.locator("#overlays figure").count() == 3
    assert page.locator("#overlays figure").first.locator(".template.paced, .template.ventricular").count() == 2
    assert "ectopic beats, pressures, arrival time" in page.locator("#trends").get_attribute("aria-label")
    assert min(pixels(page, color, "trends") for color in (ORANGE, GREEN)) > 200  # those of the traces
    expect(page.locator("#overlays svg").nth(1)).to_contain_text(re.compile(r"100.*seconds from the QRS", re.DOTALL))
    width = page.locator("#trends").bounding_box()["width"]
    page.locator("#trends").click(position={"x": 150 + (width - 150) * 85 / 200, "y": 30})
    expect(shown).to_contain_text("2150-04-03 23:59:1")
    assert pixels(page, RED) > 20_000  # the saturated lead
    page.click("#alarm a")
    expect(shown).to_contain_text("00:01:00.0")


def test_episodes_are_listed_and_can_be_reached(page):
    page.get_by_role("link", name="paced").click()
    expect(page.locator("#episodes")).to_contain_text("VF")
    expect(page.locator("#range")).to_contain_text("00:01:00.0")  # waits until the page has loaded
    for way in ("#next-episode", "#episodes a"):
        page.click("#whole")
        expect(page.locator("#range")).to_contain_text("23:58:00.0")
        page.click(way)
        expect(page.locator("#range")).to_contain_text(re.compile(r"to 00:01:(19|20)"))


def test_each_alarm_of_a_log_is_shown_and_a_doubtful_one_is_explained(report, page, tmp_path, monkeypatch):
    monkeypatch.setattr("physiotorch.alarms.AlarmNetwork.probability", lambda _, inputs: 0.36 + 0 * inputs[:, 0, 0])
    (tmp_path / "log.csv").write_text("record,type,time_s\nindex,vt,25\nindex,asystole,50\n")
    assert run("report", report / "in/index", "--out", tmp_path, "--log", tmp_path / "log.csv") == 0
    page.goto((tmp_path / "index.record.html").as_uri())
    expect(page.locator(".verdict")).to_have_count(2)
    expect(page.locator(".verdict").first).to_contain_text("An alarm stands from p = 0.17")
    page.get_by_role("link", name="50 s").click()
    expect(page.locator("#range")).to_have_text("0:00:32.0 to 0:00:52.0")


HOLD_THE_UNPACKING = """
    const released = new Promise((resolve) => (window.release = resolve));
    const read = Response.prototype.arrayBuffer;
    Response.prototype.arrayBuffer = function () {
        return released.then(() => read.call(this));
    };
"""


@pytest.mark.parametrize(
    ("control", "wanted"),
    [
        ("#whole", "23:58:00.0 to 00:01:20.0"),
        ("#zoom-in", "00:01:05.0 to 00:01:15.0"),
        ("#next-bad", "23:59:"),
        ("#next-ventricular", "23:58:"),
    ],
)
def test_a_click_is_not_lost_while_the_record_is_unpacked(report, page, control, wanted):
    page.add_init_script(HOLD_THE_UNPACKING)
    page.goto((report / "out/paced.html").as_uri())
    page.click(control)
    expect(page.locator("#range")).to_be_empty()
    page.evaluate("release()")
    expect(page.locator("#range")).to_contain_text(wanted)


def test_the_ecg_has_a_grid_until_its_squares_are_too_small(page):
    page.get_by_role("link", name="index").click()
    expect(page.locator("#range")).to_have_text("0:00:00.0 to 0:00:20.0")
    assert pixels(page, GRID) > 5000
    page.click("#whole")
    expect(page.locator("#range")).to_have_text("0:00:00.0 to 0:01:00.0")
    assert pixels(page, GRID) == 0


def test_reference_annotations_are_drawn_and_a_damaged_file_is_named(page, tmp_path):
    record, beat_s, _ = pt.simulate(20)
    annotations = save_record(tmp_path, "bed", record).with_suffix(".atr")

    def purple_pixels():
        assert run("report", tmp_path / "bed", "--out", tmp_path / "out") == 0
        page.goto((tmp_path / "out/bed.html").as_uri())
        expect(page.locator("#range")).to_contain_text("0:00:20.0")
        return pixels(page, PURPLE)

    assert purple_pixels() == 0
    write_beat_annotations(annotations, beat_s, 250, ["ventricular"] * len(beat_s))
    assert purple_pixels() > 200
    annotations.write_bytes(annotations.read_bytes()[:-2])
    assert purple_pixels() == 0
    expect(page.locator("body")).to_contain_text("The annotation file is not shown")


def test_a_channel_has_one_color_in_all_figures():
    record = pt.simulate(20).record
    figures = [result.plot(record) for result in (pt.segment(record), pt.assess(record))]
    colors = {axes.lines[0].get_color() for figure in figures for axes in figure.axes if "ABP" in axes.get_ylabel()}
    assert colors == {"#d9730d"}


def test_a_long_records_plot_shows_a_readable_strip_at_the_event():
    record = pt.simulate(300, fibrillation=[(200, 220)]).record
    trace, *_, weights = pt.segment(record).plot(record).axes
    assert trace.get_xlim() == pytest.approx((192.5, 207.5), abs=2)
    assert weights.get_xlim() == (0, 300)


def test_names_stay_text_in_the_tables(report, tmp_path):
    assert run("score", report / "in/<b> #1", "--out", tmp_path) == 0
    assert set(pd.read_csv(tmp_path / "noisy.windows.csv").channel) == {"ABP", f"'=PLETH {MARKUP}"}


@pytest.mark.parametrize("flat", [False, True])
def test_every_result_has_a_repr_a_table_and_a_plot(flat):
    record = pt.Record.from_arrays({"$II": np.zeros(500)}, 250) if flat else pt.simulate(20).record
    results = [pt.segment(record), pt.assess(record), pt.judge_alarm(record, "vt")]
    figures = [result.plot(traces) for result in results for traces in (None, record)]
    results.append(pt.predict_pressure(simulate_trend()))
    for result in results:
        assert repr(result).startswith(f"<{type(result).__name__}")
        assert result.to_pandas().shape[1] >= 4
    assert all(figure._repr_png_().startswith(b"\x89PNG") for figure in [*figures, results[-1].plot()])
