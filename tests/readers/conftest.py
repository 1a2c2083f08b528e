import pytest

import toustorage as ts


@pytest.fixture
def read(tmp_path):
    def read(*texts, **options):
        paths = [tmp_path / f"file{i}.csv" for i in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text.replace(" | ", "\n") + "\n")
        return ts.read_meters(paths, **options)

    return read
