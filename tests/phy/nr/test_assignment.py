"""`assign_dmrs`, checked on the DM-RS that the grants then send."""

import itertools
from collections import Counter

import numpy as np
import pytest
from gnuradio import xlmimo
from support.random_grants import CARRIER, random_grant

MOST_PORTS = {"dmrs_config_type": 2, "dmrs_length": 2, "cdm_groups_without_data": 3}


def ues(count, **settings):
    return [xlmimo.Grant(**{"rnti": 1 + ue, "num_prbs": 4, "mcs_index": 4} | settings) for ue in range(count)]


def correlations(grants):
    """Between all the layers' DM-RS, in size."""
    grids = [xlmimo.pusch_grid(CARRIER, grant, 0, np.zeros(grant.tbs, int)) for grant in grants]
    pilots = np.concatenate(grids)[:, grants[0].dmrs_symbols].reshape(sum(map(len, grids)), -1)
    pilots /= np.linalg.norm(pilots, axis=1, keepdims=True)
    return np.abs(pilots @ pilots.conj().T - np.eye(len(pilots)))


@pytest.mark.parametrize(
    "grants",
    [
        ues(4),
        ues(8, dmrs_length=2, transform_precoding=True),
        ues(12, **MOST_PORTS),
        ues(6, layers=2, **MOST_PORTS),
        ues(3, layers=4, **MOST_PORTS),
        [grant.replace(dmrs_n_id=grant.rnti, n_scid=grant.rnti % 2, first_prb=grant.rnti % 3) for grant in ues(4)],
    ],
)
def test_ues_are_orthogonal_while_there_are_ports(grants):
    assert correlations(xlmimo.assign_dmrs(grants)).max() < 1e-5


def test_few_ues_get_cdm_groups_of_their_own_and_keep_the_cells_identity():
    assigned = xlmimo.assign_dmrs(ues(3, **MOST_PORTS))
    assert [(grant.dmrs_ports, grant.dmrs_n_id) for grant in assigned] == [([0], None), ([2], None), ([4], None)]


def test_ues_that_do_not_overlap_may_have_the_same_port():
    grants = [grant.replace(first_prb=4 * (grant.rnti // 2)) for grant in ues(9)]
    assert {grant.dmrs_n_id for grant in xlmimo.assign_dmrs(grants)} == {None}


@pytest.mark.parametrize(("count", "settings", "ports"), [(128, MOST_PORTS, 12), (24, MOST_PORTS, 12), (10, {}, 4)])
def test_more_ues_use_all_ports_evenly_and_never_the_same_sequence(count, settings, ports):
    assigned = xlmimo.assign_dmrs(ues(count, num_prbs=24, dmrs_n_id=100, **settings))
    uses = Counter(grant.dmrs_ports[0] for grant in assigned)
    assert len(uses) == ports and max(uses.values()) - min(uses.values()) <= 1
    assert min(grant.dmrs_n_id for grant in assigned) == 100 and correlations(assigned).max() < 0.35


def test_transform_precoded_ues_on_other_prbs_get_other_combs_and_then_other_sequences():
    grants = [grant.replace(first_prb=grant.rnti) for grant in ues(4, num_prbs=8, transform_precoding=True)]
    assigned = xlmimo.assign_dmrs(grants)
    assert len({(grant.dmrs_ports[0] // 2, grant.dmrs_n_id % 30) for grant in assigned}) == 4


@pytest.mark.slow
def test_any_grants_keep_all_else_and_make_a_cell():
    rng = np.random.default_rng(0)
    for _ in range(20):
        grants = [random_grant(rng).replace(rnti=1 + ue) for ue in range(15)]
        assigned = xlmimo.assign_dmrs(grants)
        xlmimo.Cell(CARRIER, assigned)
        kept = set(xlmimo.Grant.keywords()) - {"dmrs_ports", "dmrs_n_id", "n_scid"}
        for (before, after), name in itertools.product(zip(grants, assigned, strict=True), kept):
            assert getattr(before, name) == getattr(after, name), name


def test_no_grants_give_none_and_other_things_are_refused():
    assert xlmimo.assign_dmrs([]) == []
    with pytest.raises(ValueError, match="must each be a Grant"):
        xlmimo.assign_dmrs([{"rnti": 1}])
