import numpy as np

from gpflow_mogp.engines.blocks.order import vecchia_blocks


def test_blocks_hold_each_value_once_and_look_back_to_every_output(rng):
    x, output = rng.random((2000, 2)), (rng.random(2000) < 0.01).astype(int)
    blocks, done = vecchia_blocks(x, output, 16, 30, rng), np.zeros(2000, int)
    for neighbours, own in blocks:
        assert done[neighbours].all()
        assert len(set(neighbours)) == len(neighbours)
        done[own] += 1
    assert (done == 1).all()
    assert all(output[block.neighbours].any() for block in blocks[-20:])
    assert (
        np.ptp(x[blocks[0].own], axis=0).min() > 0.8 > 2 * np.ptp(x[blocks[-1].own], axis=0).max()
    )
