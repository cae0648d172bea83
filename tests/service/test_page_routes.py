"""The routes that the page adds: slices, points, downloads, uploads and browsing."""

import io
import os
import shutil
import tarfile
import time

import nibabel
import numpy as np
import pandas as pd
import pytest

import l0dist
from benchmarks.service_rig import ENDLESS, until
from l0dist.errors import InputError
from l0dist.mri.settings import Settings
from l0dist.service import points, transfers
from l0dist.service.export import export
from l0dist.service.viewing import sweep_image
from l0dist.store.layout import create_array
from l0dist.store.sweeps import Outcome, SweepStore
from tests.service.cases import many_slices, small_scan, sparse_system

QUICK = {"max_iterations": 3}


@pytest.fixture(scope="module")
def done(server):
    """A job of three slices, and its result."""
    with server.connect() as service:
        job = service.submit(many_slices(3), name='../=a"\r\nb; é', **QUICK)
        yield job, job.result()


def attempt_of(server, job):
    return server.workspace / "jobs" / job.id / "attempt-1"


def slice_of(http, job_id, at, image="result", **query):
    answer = http.get(f"jobs/{job_id}/images/{image}/slice", params={"at": at, **query})
    assert answer.status_code == 200, answer.text
    return np.frombuffer(answer.content, "<f4")


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def upload(http, files):
    path = f"uploads/{http.post('uploads').json()['id']}"
    for name, content in files.items():
        assert http.put(f"{path}/files/{name}", content=content).status_code == 204
    return path


def test_slices_hold_the_results_own_values(http, done):
    job, result = done
    layout = http.get(f"jobs/{job.id}/images/result").json()
    assert (layout["axes"], layout["shape"]) == (["slice", "y", "x"], [3, 32, 32])
    assert layout["planes"] == [["y", "x"]]
    assert np.array_equal(slice_of(http, job.id, "2,:,:"), np.abs(result.image[2]).ravel())
    across = slice_of(http, job.id, ":,5,:", part="phase")
    assert np.array_equal(across, np.angle(result.image[:, 5]).ravel())
    for at in ("3,:,:", ":,:", ":,:,:", "0,0,0", "-1,:,:", "1e9,:,:"):
        assert http.get(f"jobs/{job.id}/images/result/slice?at={at}").status_code == 422
    assert http.get(f"jobs/{job.id}/images/other").status_code == 409
    assert http.get(f"jobs/{job.id}/points").status_code == 409


def test_a_slice_of_a_result_of_terabytes_reads_only_itself(server, service, http):
    job = service.submit(many_slices(2), "zero-filled")
    job.wait()
    image = attempt_of(server, job) / "result.zarr" / "image"
    shutil.rmtree(image)
    # Reading any other chunk would be an error, since none is written.
    huge = create_array(image, (10**8, 64, 64), np.complex64, (1, 64, 64))
    huge[77_777_777] = np.full((64, 64), 3 + 4j)
    assert http.get(f"jobs/{job.id}/images/result").json()["shape"] == [10**8, 64, 64]
    assert set(slice_of(http, job.id, "77777777,:,:")) == {5}
    assert http.get(f"jobs/{job.id}/images/result/slice?at=:,:,0").status_code == 413
    assert "is missing" in http.get(f"jobs/{job.id}/images/result/slice?at=0,:,:").json()["detail"]
    job.delete()


def test_zero_filled_is_made_once_from_the_jobs_own_input(service, http, done):
    path = f"jobs/{done[0].id}/zero-filled"
    assert http.get(path).json() is None
    made = http.post(path).json()["id"]
    assert http.post(path).json()["id"] == http.get(path).json()["id"] == made
    service.job(made).wait()
    kspace = np.fft.ifftshift(many_slices(3).kspace[1], axes=(1, 2))
    coils = np.fft.fftshift(np.fft.ifft2(kspace, norm="ortho"), axes=(1, 2))
    expected = np.linalg.norm(coils, axis=0).ravel()
    assert np.allclose(slice_of(http, made, "1,:,:"), expected, atol=1e-5)


def test_zero_filled_is_refused_where_it_would_mislead(service, http):
    solve = service.submit(sparse_system()[:2], "zero-filled")
    resampled = service.submit(small_scan(), "zero-filled", grid={"noise": [0.1]})
    for job, cause in ((solve, "linear system"), (resampled, "changes the scan's noise")):
        answer = http.post(f"jobs/{job.id}/zero-filled")
        assert (answer.status_code, cause in answer.json()["detail"]) == (409, True)


def test_only_the_best_points_are_listed_and_samples_get_no_axes(tmp_path, monkeypatch):
    def point(key, score, shape=(8, 4, 4)):
        return Outcome(key, {"weight": key}, {"score": score}, np.ones(shape, np.complex64))

    store = SweepStore.create_or_resume(tmp_path / "sweep", None, "psnr", ("z", "y", "x"))
    store.append([point("a", 1.0), point("b", np.nan), point("c", np.nan), point("d", 2.0)])
    store.append([point("b", 3.0), point("b-rerun", 9.0, (4, 4, 20))])
    store.mark_best({"winner": "b", "rerun": "b-rerun"})
    assert [one.key for one in points.best_points(store).points] == ["b", "d", "a", "c"]
    monkeypatch.setattr(points, "MAX_POINTS", 2)
    found = points.best_points(store)
    assert (found.count, found.winner, [one.key for one in found.points]) == (4, "b", ["b", "d"])
    assert sweep_image(store, "result").sizes == {"z": 4, "y": 4, "x": 20}
    assert sweep_image(store, "a").sizes == {"axis0": 8, "axis1": 4, "axis2": 4}


def test_every_format_that_is_offered_can_be_written(server, http, done, tmp_path):
    job, result = done
    endings = http.get(f"jobs/{job.id}/downloads").json()
    assert " ".join(sorted(endings)) == ".cfl .dcm .gif .mat .nii .nii.gz .npy .png .zarr"
    for ending in endings:
        export(attempt_of(server, job), "reconstruct", tmp_path / f"image{ending}")
        assert (tmp_path / f"image{ending}").exists()
    assert np.array_equal(np.load(tmp_path / "image.npy"), result.image)
    assert np.allclose(nibabel.load(tmp_path / "image.nii.gz").get_fdata(), np.abs(result.image))
    assert len(list((tmp_path / "image.dcm").iterdir())) == 3


def test_a_pair_of_files_comes_once_as_a_tar_with_a_harmless_name(server, http, done):
    job, result = done
    assert http.post(f"jobs/{job.id}/downloads", json={"format": "/../x.npy"}).status_code == 422
    url = http.post(f"jobs/{job.id}/downloads", json={"format": ".cfl"}).json()["url"]
    answer = http.get(server.connection["url"] + url)
    assert answer.headers["content-disposition"].endswith("''a_b_%C3%A9.cfl.tar")
    with tarfile.open(fileobj=io.BytesIO(answer.content)) as archive:
        assert archive.getnames() == ["a_b_é.cfl", "a_b_é.hdr"]
        values = np.frombuffer(archive.extractfile("a_b_é.cfl").read(), np.complex64)
    assert np.array_equal(np.sort(values), np.sort(result.image.ravel()))
    until(lambda: not any((server.workspace / ".downloads").iterdir()), "the tidying")
    assert http.get(server.connection["url"] + url).status_code == 404


def test_a_format_that_would_lose_signs_is_refused(server, service, http):
    job = service.submit(sparse_system()[:2], "zero-filled", name="x")
    job.wait()
    answer = http.post(f"jobs/{job.id}/downloads", json={"format": ".png"})
    assert answer.status_code == 422
    assert answer.json()["detail"].startswith("x.png would lose the signs")
    assert not any((server.workspace / ".downloads").iterdir())


def test_a_cancelled_sweep_shows_its_points_and_gives_its_table(server, service, http, tmp_path):
    job = service.submit(small_scan(), grid=[{"method": "zero-filled"}, ENDLESS])
    until(lambda: http.get(f"jobs/{job.id}/points").json().get("count"), "a point", pause=0.1)
    assert http.post(f"jobs/{job.id}/downloads", json={"format": ".csv"}).status_code == 409
    job.cancel()
    found = http.get(f"jobs/{job.id}/points").json()
    assert (found["count"], found["winner"]) == (1, None)
    assert slice_of(http, job.id, ":,:", found["points"][0]["key"]).shape == (32 * 32,)
    assert http.get(f"jobs/{job.id}/images/result").status_code == 409
    assert http.get(f"jobs/{job.id}/downloads").json() == [".csv"]
    export(attempt_of(server, job), "sweep", tmp_path / "table.csv")
    assert list(pd.read_csv(tmp_path / "table.csv")["method"]) == ["zero-filled"]


def test_a_refused_upload_can_be_put_right_without_sending_it_again(server, service, http):
    path = upload(http, {"knee.npy": npy(small_scan().kspace), "junk.npy": b"\0\1"})
    refused = http.post(f"{path}/job", json={"input": {"path": "junk.npy"}})
    assert (refused.status_code, refused.json()["detail"][:9]) == (422, "junk.npy:")
    for outside in ("../input", str(server.workspace / "identity.json"), ".."):
        assert "plain name" in http.post(f"{path}/job", json={"input": {"path": outside}}).text
    request = {"input": {"path": "knee.npy"}, "method": "zero-filled"}
    status = http.post(f"{path}/job", json=request).json()
    assert status["name"] == "knee"
    direct = l0dist.reconstruct(small_scan(), "zero-filled").image
    assert np.allclose(service.job(status["id"]).result().image, direct)
    assert http.post(f"{path}/job", json=request).status_code == 404
    assert not list(server.workspace.rglob("junk.npy"))


def test_a_large_upload_is_read_in_place_and_goes_with_its_job(server, service, http):
    kspace = np.zeros((9, 4, 512, 512), np.complex64)
    kspace[..., 250:262, 250:262] = 1
    path = upload(http, {"large.npy": npy(kspace)})
    request = {"input": {"path": "large.npy", "axes": "slice,coil,y,x"}, "method": "zero-filled"}
    job = service.job(http.post(f"{path}/job", json=request).json()["id"])
    assert job.wait().state == "succeeded"
    again = service.job(http.post(f"jobs/{job.id}/zero-filled").json()["id"])
    assert http.get(f"jobs/{job.id}/zero-filled").json()["id"] == again.wait().id
    assert slice_of(http, again.id, "8,256,:").max() == pytest.approx(2 * 144 / 512, rel=1e-4)
    assert len(list(server.workspace.rglob("large.npy"))) == 1
    job.delete()
    assert not list(server.workspace.rglob("large.npy"))


def test_the_limits_of_an_upload(server, http):
    path = upload(http, {"a": b"1"})
    for name in ("%2E%2E", "a%00", "a%5Cb", "x" * 300):
        assert http.put(f"{path}/files/{name}", content=b"1").status_code == 422
    assert http.put(f"{path}/files/..%2Fb", content=b"1").status_code == 404
    assert http.put("uploads/%2E%2E/files/b", content=b"1").status_code == 404
    assert http.put(f"{path}/files/b", content=iter([b"1"])).status_code == 411
    assert http.post(f"{path}/job", content=bytes(2**20 + 1)).status_code == 413
    folder = server.workspace / f".{path}"
    os.truncate(folder / "a", 200 * 10**6 - 1)  # The limit is on all the files together.
    assert http.put(f"{path}/files/b", content=b"12").status_code == 413
    assert [file.name for file in folder.iterdir()] == ["a"]
    assert http.delete(path).status_code == 204
    assert not folder.exists()


def test_abandoned_transfers_are_removed(tmp_path):
    kept = transfers.Transfers(tmp_path, "upload")
    old, fresh = kept.new(), kept.new()
    os.utime(old, (0, time.time() - transfers.KEPT_SECONDS - 1))
    kept.new()
    assert kept.get(fresh.name) == fresh
    with pytest.raises(InputError, match="no upload"):
        kept.get(old.name)
    transfers.Transfers(tmp_path, "upload")
    assert list(tmp_path.iterdir()) == []


def test_browsing_stays_under_the_data_roots(server, http, data_root, tmp_path):
    def names(path, **query):
        entries = http.get("files", params={"path": str(path), **query}).json()["entries"]
        return [entry["name"] + "/" * entry["is_folder"] for entry in entries]

    folder = data_root / "browsed"
    (folder / "sub").mkdir(parents=True)
    (folder / "Knee.h5").touch()
    (folder / "out").symlink_to(tmp_path)
    l0dist.write(folder / "a.zarr", np.ones((2, 2)), "y,x")
    assert names("") == [f"{data_root}/", f"{server.workspace}/"]
    assert names(folder) == ["sub/", "a.zarr", "Knee.h5"]
    assert names(folder, search="kn") == ["Knee.h5"]
    own = {"jobs/", "identity.json", "connection.json", "queue.sqlite", "service.lock"}
    assert own.isdisjoint(names(server.workspace))
    for outside in (tmp_path, folder / "out", f"{data_root}/..", "browsed", f"{folder}\0"):
        assert http.get("files", params={"path": str(outside)}).status_code == 403
    assert http.get("files", params={"path": str(folder / "none")}).status_code == 422


@pytest.mark.parametrize("method", ["frame", "fista"])
def test_the_options_that_are_offered_are_taken(http, method):
    defaults = http.get(f"methods/{method}").json()
    assert {"weight", "coils", "joint"} <= defaults.keys()
    assert ("wavelet" in defaults) == (method == "fista")
    Settings.parse(method, defaults)
