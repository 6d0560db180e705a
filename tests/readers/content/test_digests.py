import hashlib
import io

import pytest

from dask_dclbm.readers.content.digests import Digest, Fingerprint

# As version 1 of the store's format has them.
KNOWN = [
    Fingerprint(1000, "2e3a1ea06bdfe867a181dbd50e792600", "a181dbd50e792600", False),
    Fingerprint(131077, "5b1a54eb8f91f1180fb4d41e79b3451a", "f74a5c0965bc4b26", False),
    Fingerprint(67371015, "aed8791d9db75775a2b4b90bc64b9649", "0e7d6770fa5748fb", False),
    Fingerprint(83886085, "11b4b6ceb3ff4fb62be78560a867606e", "565dfef2d9abd93e", False),
    Fingerprint(84934737, "30688453363e8102bf0894b0ec98d80c", "8dcdce81b39e1979", False),
]


@pytest.fixture(scope="module")
def content():
    return hashlib.shake_128(b"log").digest(2**20 + 1) * 81


@pytest.mark.parametrize("known", KNOWN, ids=lambda known: str(known.length))
@pytest.mark.parametrize("share_in_blocks", [0, 0.9, 1])
def test_the_digests_in_existing_stores_still_match(content, known, share_in_blocks):
    stream, digest = io.BytesIO(content), Digest()
    while left := int(known.length * share_in_blocks) - digest.length:
        digest.update(stream.read(min(left, 1_000_003)))
    digest.advance(stream, True, known.length)
    assert digest.fingerprint() == known
