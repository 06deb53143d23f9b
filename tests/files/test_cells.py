import re

import pytest
from gnuradio import xlmimo

CARRIER = xlmimo.Carrier(15, 52, 768, 1.7475e9, 503)
GRANT = xlmimo.Grant(rnti=1, num_prbs=12, mcs_index=9)
TEXT = "version = 1\n[carrier]\ncarrier_prbs = 24\n[[grant]]\nrnti = 1\nnum_prbs = 12\nmcs_index = 9\n"


def load(folder, text, encoding="utf-8"):
    (folder / "cell.toml").write_bytes(text.encode(encoding))
    return xlmimo.load_cell(folder / "cell.toml")


def test_a_saved_cell_comes_back_equal_and_in_order(tmp_path):
    control = GRANT.replace(rnti=2, first_prb=12, layers=2, tbs=0, uci={"csi1_bits": 9, "scaling": 0.65})
    spread = GRANT.replace(rnti=3, first_prb=30, transform_precoding=True, mcs_index=0, modulation_order=1)
    again = GRANT.retransmission(2, mcs_index=30, lbrm_layers=2, harq_process=5, antenna_ports=4, tpmi=20)
    for schedule in ([GRANT], [[GRANT, control], [], [control, spread, GRANT], [again, control]]):
        xlmimo.save_cell(xlmimo.Cell(CARRIER, schedule), tmp_path / "cell.toml")
        assert xlmimo.load_cell(tmp_path / "cell.toml") == xlmimo.Cell(CARRIER, schedule)


def test_the_manuals_file(root, tmp_path):
    cell = load(tmp_path, re.search(r"```toml\n(.*?)```", (root / "docs/reference/pusch.md").read_text(), re.DOTALL)[1])
    assert [len(cell.grants(slot)) for slot in range(5, 10)] == [1, 1, 1, 2, 2]
    assert cell.grants(3)[1].uci.ack_bits == 2


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_another_way(tmp_path, encoding):
    typed = TEXT.replace("= 12", '= "12"  # é').replace("[[grant]]", "[grant]") + 'new_data = "True"\ndmrs_ports = 0\n'
    assert load(tmp_path, typed.replace("\n", "\r\n"), encoding) == xlmimo.Cell(xlmimo.Carrier(30, 24), [GRANT])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "", "begin the file with the line version = 1"),
        ("version = 1", "version = 2", "upgrade"),
        ("version = 1", "version = 1\nnum_users = 4", "describes a frame"),
        ("[carrier]", "", r"carrier_prbs belongs under a line \[carrier\]"),
        ("[carrier]\ncarrier_prbs = 24", "", r"needs one \[carrier\]"),
        ("[[grant]]", "[[grants]]", "Did you mean 'grant'"),
        ("[[grant]]", "[[pucch]]", "PUCCH is not supported"),
        ("carrier_prbs", "carier_prbs", r"\[carrier\]: .*Did you mean 'carrier_prbs'"),
        ("rnti = 1", "rnti = 1\nself = 1", "no setting 'self'"),
        ("rnti = 1", "rnti = 1\nfirst_prb = 13", "grant 1 of 1: .*beyond the carrier"),
        ("rnti = 1", "rnti = 1\nslots = [1]", "period = 1"),
        ("rnti = 1", "rnti = 1\nslots = []", "one slot or more"),
        ("rnti = 1", "rnti = 1\ndmrs_symbols = [[2], 7]", "dmrs_symbols is"),
        ("rnti = 1", "rnti = 1\nuci = 3", "dictionary"),
        ("rnti = 1", "rnti = ", "not valid TOML.*line 5"),
    ],
)
def test_errors_name_the_file_and_the_cause(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=f"cell.toml: .*{message}"):
        load(tmp_path, TEXT.replace(old, new))


def test_no_file_and_no_cell(tmp_path):
    with pytest.raises(FileNotFoundError, match="no cell file"):
        xlmimo.load_cell(tmp_path)
    with pytest.raises(ValueError, match="the Cell and then the path"):
        xlmimo.save_cell("cell.toml", CARRIER)
