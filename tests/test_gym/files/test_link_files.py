"""Links are read from the same files of arrays as networks, and other files get the true cause."""

import gzip
import io
import json
import pickle

import numpy as np
import pytest
import scipy.io

from tdma_gym import (
    InputError,
    Links,
    Network,
    read_cells,
    read_links,
    read_schedule,
    read_traffic,
    write_links,
)

NET = Network(np.ones((3, 2)), [0, 0, 1])
TABLES = np.arange(1.0, 25).reshape(4, 3, 2)


def content_of(save, *arguments, **options):
    file = io.BytesIO()
    save(file, *arguments, **options)
    return file.getvalue()


def mat(**variables):
    return content_of(scipy.io.savemat, variables)


@pytest.fixture
def saved(tmp_path):
    def saved(content):
        (tmp_path / "trace").write_bytes(content)
        return tmp_path / "trace"

    return saved


@pytest.mark.parametrize(
    "content",
    [
        mat(snr=TABLES),
        mat(snr=TABLES.astype(np.uint8)),
        content_of(scipy.io.savemat, {"snr": TABLES}, do_compression=True),
        gzip.compress(content_of(np.save, TABLES)),
    ],
    ids=["mat", "whole numbers", "compressed mat", "gzipped npy"],
)
def test_an_array_is_read_as_hidden_links(saved, content):
    assert read_links(saved(content), NET) == Links(TABLES)


def test_other_variables_are_passed_over_with_a_note(saved):
    links = read_links(saved(mat(time=np.arange(4), snr=TABLES)), NET)
    assert links == Links(TABLES)
    assert links.notes == ("Read from 'snr', and not from time.",)


def test_the_links_of_one_cluster_may_lack_their_last_axis_as_in_matlab(saved):
    links = read_links(saved(mat(snr=TABLES[:, :, 0])), Network(np.ones((3, 1)), [0, 0, 0]))
    assert links == Links(TABLES[:, :, :1])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_our_json_is_read_in_any_unicode(saved, tmp_path, encoding):
    write_links(tmp_path / "links.json", NET, Links(TABLES))
    text = "\n" + (tmp_path / "links.json").read_text()
    assert read_links(saved(text.encode(encoding)), NET) == Links(TABLES)


FORMS = r"not a file of links.* \.npy or \.mat"
REFUSED = {
    "two arrays": (mat(day=TABLES, night=TABLES), "day, night, which could each be links"),
    "one table": (mat(snr=TABLES[0]), r"\(slots, nodes, clusters\), and it has snr \(3, 2\)"),
    "slots last": (mat(snr=TABLES.transpose(1, 2, 0)), r"needs \(nodes, clusters\) = \(3, 2\)"),
    "complex": (mat(h=TABLES * 1j), "complex arrays are unread"),
    "dB": (mat(snr=-TABLES), "linear, not dB"),
    "npz": (content_of(np.savez, snr=TABLES), FORMS),
    "pickle": (pickle.dumps(TABLES), FORMS),
    "csv": (b"slot,src,dst,rssi\n0,a,s,-70\n", FORMS),
    "k7": (b'{"channels": [11]}\nsrc,dst,mean_rssi\na,s,-70\n', FORMS),
    "bare json": (json.dumps(TABLES.tolist()).encode(), FORMS),
    "cut short": (b'{"format": "tdma-gym-links", "snr": [[[1', "damaged JSON"),
}


@pytest.mark.parametrize(("content", "cause"), REFUSED.values(), ids=REFUSED)
def test_other_files_are_refused_with_the_true_cause(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        read_links(saved(content), NET)


@pytest.mark.parametrize("reader", [read_traffic, read_cells, read_schedule])
@pytest.mark.parametrize(
    "content", [mat(a=TABLES), content_of(np.save, TABLES)], ids=["mat", "npy"]
)
def test_a_reader_of_text_says_that_it_was_given_an_array(saved, reader, content):
    with pytest.raises(InputError, match=r"this is a \.npy or \.mat file"):
        reader(saved(content), NET)
