import os
import uuid
from unittest import mock

import fsspec
import pytest


@pytest.fixture(scope="module")
def s3_endpoint():
    pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def bucket(s3_endpoint, tmp_path):
    """The URL of a new bucket on a local S3 server. No client can find real credentials or another endpoint."""
    variables = {name: value for name, value in os.environ.items() if not name.startswith(("AWS_", "FSSPEC_"))}
    variables |= dict.fromkeys(["AWS_ENDPOINT_URL", "FSSPEC_S3_ENDPOINT_URL", "S3_ENDPOINT"], s3_endpoint)
    variables |= dict.fromkeys(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"], "testing")
    variables |= dict.fromkeys(["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"], os.devnull)
    variables |= dict.fromkeys(["NO_PROXY", "no_proxy"], "127.0.0.1")
    variables |= {"AWS_EC2_METADATA_DISABLED": "true", "AWS_DEFAULT_REGION": "us-east-1"}
    variables |= {"LIGHTNING_DUFP_CACHE": str(tmp_path / "cache"), "LIGHTNING_DUFP_HOME": str(tmp_path / "home")}
    with (
        mock.patch.dict(os.environ, variables, clear=True),
        mock.patch.dict(fsspec.config.conf, {"s3": {"endpoint_url": s3_endpoint}}),
    ):
        name = uuid.uuid4().hex
        (system := fsspec.filesystem("s3")).mkdir(name)
        yield f"s3://{name}"
        system.clear_instance_cache()
