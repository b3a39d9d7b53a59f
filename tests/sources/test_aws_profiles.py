"""Where an AWS profile sends requests. A client that might reach Amazon is only looked at."""

import re
from datetime import timedelta

import obstore
import pytest

import packager
from packager.sources import stores
from tests.support import output as o
from tests.support.servers import Bucket, aim_s3_at, nginx
from tests.support.tls import certificate

KEYS = "aws_access_key_id = mine\naws_secret_access_key = hush\n"
FORMS = {
    "profile": "endpoint_url = {}\n",
    "services": "endpoint_url = http://127.0.0.1:1\nservices = own\n"
    "[services own]\ns3 =\n  endpoint_url = {}\n",
    "other services": "endpoint_url = {}\nservices = own\n"
    "[services own]\nsqs =\n  endpoint_url = http://127.0.0.1:1\n",
}
HERE = "http://127.0.0.1:2"


@pytest.fixture
def configure(tmp_path, monkeypatch):
    def write(text, keys_in_file=True, name="mine"):
        aim_s3_at(HERE, monkeypatch)
        monkeypatch.delenv("AWS_ENDPOINT_URL")
        monkeypatch.delenv("AWS_REGION")
        if keys_in_file:
            monkeypatch.delenv("AWS_ACCESS_KEY_ID")
            monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
        if name != "default":
            monkeypatch.setenv("AWS_PROFILE", name)
        monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
        (tmp_path / "config").write_text(f"[profile {name}]\n{KEYS * keys_in_file}{text}")

    return write


def config():
    return stores.connect("s3://bucket", 1, 0).config


def signed():
    """Return the URL that a request would go to. None is sent."""
    return obstore.sign(stores.connect("s3://bucket", 1, 0), "GET", "key", timedelta(hours=1))


@pytest.mark.parametrize("keys_in_file", [True, False])
@pytest.mark.parametrize("form", FORMS)
async def test_inputs_and_outputs_use_the_endpoint(configure, monkeypatch, out, form, keys_in_file):
    bucket = Bucket(monkeypatch)
    source, endpoint = bucket.put("a.h264", o.CLIP.read_bytes()), bucket.client.meta.endpoint_url
    configure(FORMS[form].format(endpoint), keys_in_file, "mine" if keys_in_file else "default")
    assert config()["endpoint"] == endpoint  # before any request
    await packager.package(source, f"{bucket.url}/out")
    await packager.package(o.CLIP, out)
    assert bucket.tree("out/") == o.tree(out)


async def test_the_profile_names_a_private_authority(configure, monkeypatch, tmp_path, out):
    bucket, pem = Bucket(monkeypatch), certificate(tmp_path / "store.pem")
    source = bucket.put("a.h264", o.CLIP.read_bytes())
    rules = f"""ssl_certificate {pem}; ssl_certificate_key {pem};
        location / {{ proxy_pass {bucket.client.meta.endpoint_url}; }}"""
    with nginx(tmp_path, rules, tls=True) as server:
        configure(f"endpoint_url = {server.url}\n")
        assert config()["endpoint"] == server.url
        with pytest.raises(packager.OutputError, match="certificate is not trusted"):
            await packager.package(o.CLIP, f"{bucket.url}/refused")
        await packager.package(source, out, ca_file=pem)
        with monkeypatch.context() as patch:
            patch.setenv("SSL_CERT_FILE", str(pem))
            await packager.package(source, out)
        configure(f"endpoint_url = {server.url}\nca_bundle = {pem}\n")
        assert config()["endpoint"] == server.url
        await packager.package(source, f"{bucket.url}/out")
    assert bucket.tree("out/") == o.tree(out) and not bucket.tree("refused/")


@pytest.mark.parametrize("keys_in_file", [True, False])
def test_the_environment_comes_before_the_profile(configure, monkeypatch, keys_in_file):
    configure(f"endpoint_url = {HERE}\nregion = eu-north-1\n", keys_in_file)
    assert re.match(f"{HERE}/bucket/.*eu-north-1", signed())
    for names in ("ENDPOINT_URL", "REGION"), ("ENDPOINT_URL_S3", "DEFAULT_REGION"):
        with monkeypatch.context() as patch:
            patch.setenv(f"AWS_{names[0]}", "http://127.0.0.1:3")
            patch.setenv(f"AWS_{names[1]}", "sa-east-1")
            assert re.match("http://127.0.0.1:3/bucket/.*sa-east-1", signed())
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", "http://127.0.0.1:4")
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:3")
    assert signed().startswith("http://127.0.0.1:4/")


def test_an_endpoint_may_be_ignored(configure):
    configure(f"endpoint_url = {HERE}\nignore_configured_endpoint_urls = true\n")
    assert "endpoint" not in config()


@pytest.mark.parametrize("text", ["services = absent\n", "hush\n", "[profile mine]\n"])
def test_a_profile_that_cannot_be_read_does_not_mean_amazon(configure, text):
    configure(text, keys_in_file=False)
    with pytest.raises(packager.UsageError, match="the AWS profile cannot be read") as caught:
        config()
    assert "hush" not in str(caught.value)
