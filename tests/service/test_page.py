"""The page, in Chromium."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

import l0dist
from benchmarks.service_rig import ENDLESS
from l0dist.mri.simulation import simulate
from tests.service.cases import small_scan, sparse_system

sync_api = pytest.importorskip("playwright.sync_api")
expect = sync_api.expect
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = [
    pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed"),
    pytest.mark.filterwarnings("ignore::l0dist.errors.ResultWarning"),
]

QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync"]
MARKUP = "<img src=x onerror=\"document.title='ran'\"><b>knee</b>"
LAPTOP, PHONE = {"width": 1366, "height": 768}, {"width": 375, "height": 667}

GREYS = """canvas => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    return [canvas.height, [...data.filter((_, index) => index % 4 === 0)]];
}"""
ROW = "canvas => [...canvas.getContext('2d').getImageData(0, 400, canvas.width, 1).data]"
DROP = """files => {
    const dataTransfer = new DataTransfer();
    for (const [name, bytes] of files) {
        dataTransfer.items.add(new File([new Uint8Array(bytes)], name));
    }
    document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
}"""


@pytest.fixture(scope="module")
def tab():
    expect.set_options(timeout=90_000)
    with sync_api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        opened = browser.new_page(viewport=LAPTOP)
        opened.set_default_timeout(90_000)
        yield opened
        browser.close()


@pytest.fixture
def page(tab, server, http):
    """Signed in. Nothing may throw, come from another host, or take a name for markup."""
    url, requested, problems = server.connection["url"], [], []
    tab.on("request", lambda request: requested.append(request.url))
    tab.on("pageerror", lambda error: problems.append(error))
    tab.set_viewport_size(LAPTOP)
    tab.request.post(f"{url}/login", form={"token": server.connection["token"]})
    tab.goto(url)
    yield tab
    assert [address for address in requested if not address.startswith((url, "data:"))] == []
    assert problems == []
    assert tab.locator("img[onerror]").count() == 0


@pytest.fixture(scope="module")
def series(server):
    """A job with frames and slices that all differ, and its image."""
    scans = [simulate((32, 24), coils=4, rate=2, seed=n, centre=12)[0] for n in range(6)]
    kspace = np.stack([(1 + n / 4) * scan.kspace for n, scan in enumerate(scans)])
    scan = l0dist.Scan(
        kspace.reshape(3, 2, 4, 32, 24), "frame,slice,coil,y,x", voxel_size={"y": 1, "x": 2}
    )
    with server.connect() as service:
        job = service.submit(scan, name="beating", joint="none", max_iterations=3)
        yield job, job.result().image


def choose(page, job):
    page.evaluate("id => { location.hash = id; }", job.id)
    expect(page.locator("#facts")).to_contain_text(job.id)


def chosen_job(page, service, name):
    expect(page.locator("#title")).to_have_text(name)
    return service.job(page.url.partition("#")[2])


def assert_shows(page, values, pane=0):
    """The pane's pixels are these values, in the window that the page states."""
    expect(page.locator("#panes")).to_have_attribute("aria-busy", "false")
    rows, greys = page.locator("canvas").nth(pane).evaluate(GREYS)
    black, white = (float(page.input_value(field)) for field in ("#black", "#white"))
    expected = 255 * np.clip((values - black) / (white - black), 0, 1)
    assert np.abs(np.reshape(greys, (rows, -1)) - expected).max() < 2.5


def test_the_queue_with_cancel_retry_search_and_delete(page, service):
    doubtful = replace(small_scan(), notes=[f"warning: {MARKUP}", "a plain note"])
    failed = service.submit(doubtful, name=MARKUP, batch=MARKUP, time_limit=0.1, **ENDLESS)
    running = service.submit(small_scan(), name="long", **ENDLESS)
    expect(page.locator("#workers tr")).to_have_count(2)

    row = page.locator(f"#job-{running.id}")
    row.click()
    expect(row.locator(".note")).to_have_text(re.compile(r"frame [1-9]\d* of 100000000"))
    expect(page.locator("#plot polyline")).to_have_attribute("points", re.compile(r"\S+ \S+"))
    page.click("#cancel")
    expect(row.locator(".state")).to_have_text("cancelled")
    page.click("#retry")
    expect(page.locator("#job-state")).to_have_text("running")
    assert running.cancel().attempts == 2

    page.keyboard.press("/")
    page.keyboard.type("onerror KNEE</b>")
    expect(page.locator("#jobs .name")).to_have_text([MARKUP])
    page.keyboard.press("Enter")
    page.keyboard.press("Enter")
    expect(page.locator("#title")).to_have_text(MARKUP)
    expect(page.locator("#error")).to_contain_text("time limit")
    expect(page.locator("#warnings li")).to_have_text([MARKUP])
    expect(page.locator("#notes li")).to_have_text(["a plain note"])

    page.once("dialog", lambda question: question.dismiss())
    page.click("#delete")
    assert failed.status().state == "failed"
    page.once("dialog", lambda question: question.accept())
    page.click("#delete")
    expect(page.locator("#empty")).to_have_text("No job matches.")
    assert failed.id not in [status.id for status in service.jobs()]

    page.click("text=API")
    expect(page.get_by_text("/api/v1/jobs/upload").first).to_be_visible()


@pytest.mark.parametrize("size", [LAPTOP, PHONE], ids=["laptop", "phone"])
def test_a_link_survives_signing_in_and_its_job_is_in_view(page, server, series, size):
    page.set_viewport_size(size)
    page.get_by_role("button", name="Sign out").click()
    page.goto(f"{server.connection['url']}/#{series[0].id[:8]}")
    page.fill("#token", "wrong")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("not this service's token")
    page.fill("#token", server.connection["token"])
    page.keyboard.press("Enter")
    expect(page.locator("#title")).to_have_text("beating")
    for part in ("#title", "#download", "#warnings", "canvas"):
        expect(page.locator(part)).to_be_in_viewport(ratio=0.99)
    assert page.evaluate("chosen.scrollWidth <= chosen.clientWidth")
    row = page.locator(f"#job-{series[0].id}")
    if size is PHONE:
        page.click("#back")
        row.click()
        expect(page.locator("canvas")).to_be_in_viewport(ratio=0.99)
    else:
        expect(row).to_be_in_viewport()


def test_the_viewer_by_keyboard_and_mouse(page, service, series):
    job, image = series
    choose(page, job)
    assert_shows(page, np.abs(image[1, 1]))
    box = page.locator("canvas").bounding_box()
    assert box["width"] / box["height"] == pytest.approx(24 * 2 / 32, rel=0.01)
    window = page.input_value("#white")
    for key in ("v", "ArrowRight", "ArrowDown"):
        page.keyboard.press(key)
    assert_shows(page, np.abs(image[2, 0]))
    assert page.input_value("#white") == window
    page.keyboard.press("p")
    assert_shows(page, np.angle(image[2, 0]))
    page.keyboard.press("p")

    page.keyboard.press(" ")
    for frame in (0, 1, 2):
        page.wait_for_function(f"() => axes.querySelector('output').value === '{frame} / 2'")
    page.keyboard.press(" ")
    page.get_by_role("slider", name="frame").fill("0")
    page.fill("#white", "0.25")
    page.keyboard.press("Enter")
    assert_shows(page, np.abs(image[0, 0]))
    assert page.input_value("#white") == "0.25"

    page.locator("#panes").press("z")
    expect(page.locator("canvas:visible")).to_have_count(2)
    [zero_filled] = [one for one in service.jobs() if one.name == "beating (zero-filled)"]
    assert_shows(page, np.abs(service.job(zero_filled.id).result().image[0, 0]), pane=1)

    before = page.locator("canvas").last.bounding_box()
    for key in "++":
        page.keyboard.press(key)
    page.mouse.move(500, 300)
    page.mouse.down()
    page.mouse.move(540, 300)
    page.mouse.up()
    after = page.locator("canvas").last.bounding_box()
    assert after["width"] == pytest.approx(2 * before["width"])
    assert after["x"] == pytest.approx(before["x"] - before["width"] / 2 + 40, abs=1)


def test_dropping_a_pair_of_files_and_downloading_the_image(page, service, tmp_path):
    (tmp_path / "<b>knee #1.cfl").write_bytes(small_scan().kspace.tobytes())
    (tmp_path / "<b>knee #1.hdr").write_text("# Dimensions\n32 32 1 4\n")
    page.evaluate(DROP, [(file.name, list(file.read_bytes())) for file in tmp_path.iterdir()])
    expect(page.locator("#files .name")).to_have_text(["<b>knee #1.cfl + <b>knee #1.hdr"])
    page.get_by_label("max_iterations").fill("many")
    page.keyboard.press("Enter")
    expect(page.locator("#refusal")).to_contain_text("max_iterations must be a whole number")
    page.get_by_label("max_iterations").fill("4")
    page.keyboard.press("Enter")
    result = chosen_job(page, service, "<b>knee #1").result()
    assert result.record["options"] == {"max_iterations": 4}
    direct = l0dist.reconstruct(tmp_path / "<b>knee #1.cfl", "zero-filled")
    assert result.record["fingerprint"] == direct.record["fingerprint"]
    expect(page.locator("#warnings")).to_contain_text("did not converge")

    page.select_option("#format", ".npy")
    with page.expect_download() as download:
        page.click("#download")
    assert download.value.suggested_filename == "b_knee_1.npy"
    assert np.array_equal(np.load(download.value.path()), result.image)

    page.click("#zero-filled")
    expect(page.locator("canvas:visible")).to_have_count(2)
    page.once("dialog", lambda question: question.accept())
    page.click("#delete")
    expect(page.locator("#jobs .name", has_text="knee #1")).to_have_count(0)


def test_a_batch_from_a_data_root_goes_on_past_a_bad_file(page, service, data_root):
    (folder := data_root / "<i>study").mkdir()
    (folder / "a.npy").write_bytes(b"\0\1")
    for name in "bc":
        np.save(folder / name, small_scan().kspace)
    np.save(folder / "mask", np.ones((32, 32), bool))
    page.keyboard.press("n")
    page.click("#browse")
    for name in (f"{data_root}/", "<i>study/"):
        page.get_by_role("button", name=name).press("Enter")
    for name in ("a.npy", "b.npy", "c.npy", "mask.npy"):
        page.get_by_role("checkbox", name=name).press(" ")
    page.select_option("#method", "zero-filled")
    page.fill("#name", "monday")
    page.get_by_role("button", name="Submit 3 jobs").click()
    expect(page.locator("#refusal")).to_contain_text("a.npy: the format is not recognised")
    expect(page.locator("#files .name")).to_have_text(["a.npy", "mask.npy"])
    page.keyboard.press("Escape")
    page.select_option("#batch", "monday")
    expect(page.locator("#jobs .name")).to_have_text(["c", "b"])
    page.locator("#jobs a").first.press("j")
    status = chosen_job(page, service, "b").status()
    assert (status.method, status.input["mask"]) == ("zero-filled", str(folder / "mask.npy"))


def test_a_sweep_shows_its_winner_and_compares_two_points(page, service, tmp_path):
    np.save(tmp_path / "tuning.npy", small_scan().kspace)
    page.click("#new-job")
    page.set_input_files("#picker", tmp_path / "tuning.npy")
    page.get_by_label("weight").fill("0.002, 0.02, 0.5")
    page.get_by_label("max_iterations").fill("5")
    page.click("#submit")
    sweep = chosen_job(page, service, "tuning").result()
    ranked = sweep.ranked()
    expect(page.locator("#winner")).to_contain_text(f"weight={sweep.best.parameters['weight']}")
    rows = page.locator("#points tr")
    expect(rows.locator("td:nth-child(2)")).to_have_text(list(map(str, ranked["weight"])))
    expect(rows.first).to_have_class("winner")
    expect(page.locator("#curve circle:not(.ring)")).to_have_count(3)
    expect(page.locator("#curve .ring")).to_have_count(1)
    expect(page.locator("#first")).to_have_value("result")
    assert_shows(page, np.abs(sweep.best.image))
    rows.nth(2).get_by_role("button", name="A").click()
    rows.nth(1).get_by_role("button", name="B").click()
    for pane, place in enumerate((2, 1)):
        assert_shows(page, np.abs(sweep.images[ranked.index[place]]), pane)


def test_a_vector_is_drawn_as_stems(page, service):
    operator, data, x = sparse_system()
    choose(page, service.submit((operator, data), "omp", sparsity=6))
    expect(page.locator("canvas.stems")).to_be_visible()
    greys = np.array(page.locator("canvas").evaluate(ROW))[::4]
    centres = ((np.arange(len(x)) + 0.5) * len(greys) / len(x)).astype(int)
    assert np.array_equal(greys[centres] > 100, x > 0)
