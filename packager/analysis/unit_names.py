"""The names of NAL unit and OBU types, as their standards give them."""

from typing import Final


def _table(runs: dict[int, str]) -> dict[int, str]:
    """Number names that have consecutive types."""
    return {n: name for first, run in runs.items() for n, name in enumerate(run.split(), first)}


#: H.264 Table 7-1, which has descriptions and no names, and 14496-15 Annex A.
AVC: Final = _table(
    {
        1: "SLICE PARTITION_A PARTITION_B PARTITION_C IDR SEI SPS PPS AUD EOS EOB FILLER",
        13: "SPS_EXTENSION PREFIX SUBSET_SPS DPS",
        19: "AUXILIARY SLICE_EXTENSION SLICE_3D",
        30: "AGGREGATOR EXTRACTOR",
    }
)
#: H.265 Table 7-1, 14496-15 Annex A, and Dolby Vision.
HEVC: Final = _table(
    {
        0: "TRAIL_N TRAIL_R TSA_N TSA_R STSA_N STSA_R RADL_N RADL_R RASL_N RASL_R",
        16: "BLA_W_LP BLA_W_RADL BLA_N_LP IDR_W_RADL IDR_N_LP CRA",
        32: "VPS SPS PPS AUD EOS EOB FILLER PREFIX_SEI SUFFIX_SEI",
        48: "AGGREGATOR EXTRACTOR",
        62: "DOLBY_RPU DOLBY_LAYER",
    }
)
#: H.266 Table 5.
VVC: Final = _table(
    {
        0: "TRAIL STSA RADL RASL",
        7: "IDR_W_RADL IDR_N_LP CRA GDR",
        12: "OPI DCI VPS SPS PPS PREFIX_APS SUFFIX_APS PH AUD EOS EOB PREFIX_SEI SUFFIX_SEI FILLER",
    }
)
#: 23094-1 Table 4.
EVC: Final = _table({0: "NON_IDR IDR", 24: "SPS PPS APS FILLER SEI"})
#: 23094-2 Table 17.
LCEVC: Final = _table({28: "NON_IDR IDR"})
#: AV1 6.2.2.
AV1: Final = _table(
    {
        1: "SEQUENCE_HEADER TEMPORAL_DELIMITER FRAME_HEADER TILE_GROUP METADATA FRAME",
        7: "REDUNDANT_FRAME_HEADER TILE_LIST",
        15: "PADDING",
    }
)
