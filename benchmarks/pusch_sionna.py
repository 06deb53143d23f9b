"""Makes PUSCH slots with Sionna's transmitter and channels, and runs its default receiver on them, on one core.

pusch.py runs this in Sionna's own venv: SET-UP SLOTS FILE [SNR ...]. With no SNR, it times the receiver at 15 dB.
"""

import json
import sys
import time

import numpy as np
import sionna
import torch
from sionna.phy import channel, config, nr
from sionna.phy.channel import tr38901

CARRIER_HZ, LIGHT = 3.5e9, 299_792_458
BATCH = 8


def transmitter(num_ues: int) -> nr.PUSCHTransmitter:
    configs = [nr.PUSCHConfig() for _ in range(num_ues)]
    for ue, pusch in enumerate(configs):
        pusch.carrier.subcarrier_spacing, pusch.carrier.n_size_grid, pusch.carrier.n_cell_id = 30, 12, 1
        pusch.n_rnti, pusch.tb.mcs_index = ue + 1, 14
        pusch.dmrs.length, pusch.dmrs.additional_position = 1 + (num_ues > 4), 1
        pusch.dmrs.num_cdm_groups_without_data, pusch.dmrs.dmrs_port_set = 2, [ue]
    return nr.PUSCHTransmitter(configs)


def tdl_c(grid: object) -> torch.Tensor:
    speed = 100 * LIGHT / CARRIER_HZ
    model = tr38901.TDL("C", 300e-9, CARRIER_HZ, min_speed=speed, max_speed=speed, num_rx_ant=8)
    draw = channel.GenerateOFDMChannel(model, grid, normalize_channel=True)
    return torch.cat([draw(BATCH) for _ in range(4)], dim=3)


def uma(grid: object) -> torch.Tensor:
    ue = tr38901.Antenna("single", "V", "omni", CARRIER_HZ)
    array = tr38901.AntennaArray(1, 8, "dual", "cross", "38.901", CARRIER_HZ)
    model = tr38901.UMa(CARRIER_HZ, "low", ue, array, "uplink", enable_pathloss=False, enable_shadow_fading=False)
    speed = 10 * LIGHT / CARRIER_HZ
    model.set_topology(
        *channel.gen_single_sector_topology(BATCH, 8, "uma", min_ut_velocity=speed, max_ut_velocity=speed)
    )
    return channel.GenerateOFDMChannel(model, grid, normalize_channel=True)(BATCH)


def seconds_a_slot(receiver: nr.PUSCHReceiver, y: torch.Tensor, noise_var: float) -> float:
    """The batch size that suits it best counts."""
    trials = []
    for batch in (1, 2, 4, 8, 16) * 2:
        start = time.process_time()
        receiver(y[:batch], noise_var)
        trials.append((time.process_time() - start) / len(y[:batch]))
    return min(trials)


def main() -> None:
    torch.set_num_threads(1)
    config.seed = 1
    name, slots, file, *snrs = sys.argv[1:]
    sender, draw = (transmitter(4), tdl_c) if name == "8x4" else (transmitter(8), uma)
    receiver, signals, payloads = nr.PUSCHReceiver(sender), [], []
    with torch.no_grad():
        for _ in range(-(-int(slots) // BATCH)):
            x, bits = sender(BATCH)
            signals.append(channel.ApplyOFDMChannel()(x, draw(sender.resource_grid)))
            payloads.append(bits)
        signal, bits = torch.cat(signals), torch.cat(payloads)
        noise = torch.randn(signal.shape, dtype=signal.dtype, generator=torch.Generator().manual_seed(1))
        np.savez(file, signal=signal[:, 0].numpy(), noise=noise[:, 0].numpy(), bits=bits.numpy().astype(np.uint8))
        report = {"version": sionna.__version__, "errors": []}
        for noise_var in (10 ** (-float(snr) / 10) for snr in snrs):
            found = torch.cat([receiver(y, noise_var) for y in (signal + noise * noise_var**0.5).split(2)])
            report["errors"].append(float((found != bits).any(dim=2).float().mean()))
        if not snrs:
            report["seconds"] = seconds_a_slot(receiver, signal + noise * 10**-0.75, 10**-1.5)
    print(json.dumps(report))


if __name__ == "__main__":
    main()
