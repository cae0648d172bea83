import numpy as np
import pytest

import l0dist
from tests.formats.test_vendor_files import vendor_file
from tests.helpers import relative_error


@pytest.mark.parametrize("kind", ["ve", "philips"])
def test_a_scanner_s_file_is_a_job_and_its_patient_is_not_kept(server, service, data_root, kind):
    (data_root / kind).mkdir()
    path = vendor_file(data_root / kind, kind)
    result = service.submit(path, method="zero-filled").result(timeout=120)
    expected = l0dist.reconstruct(l0dist.read(path), "zero-filled")
    assert relative_error(np.asarray(result.image), expected.image) < 1e-5
    kept = [file.read_bytes() for file in server.workspace.rglob("*") if file.is_file()]
    assert not any(b"Zebulon" in content for content in kept)
