"""The size of a whole slice header (7.3.7), which Common Encryption leaves in the clear."""

from packager.bitstream import BitReader, Buffer
from packager.codecs.vvc import headers, syntax
from packager.codecs.vvc.headers import B, PictureHeader, SliceStart
from packager.codecs.vvc.nal_types import PICTURE_HEADER, PPS, SPS, is_slice, kind_of
from packager.codecs.vvc.pps import Partition, Pps
from packager.codecs.vvc.sps import Sps
from packager.errors import BitstreamError


class SliceHeaders:
    """Takes the NAL units of a sample entry, and then those of its samples in decode order."""

    def __init__(self) -> None:
        self._sequences: dict[int, Sps] = {}
        self._pictures: dict[int, Pps] = {}
        self._partitions: dict[int, Partition] = {}
        self._header: PictureHeader | None = None

    def size(self, nal: Buffer) -> int | None:
        """Return the bytes before a slice's data, or None for any other NAL unit.

        They include the NAL unit header and any emulation prevention bytes.
        """
        bits = BitReader(nal, 2, True)
        found = self._read(nal, bits)
        return None if found is None else _measure(bits, *found)

    def slice_type(self, nal: Buffer) -> int | None:
        """Take a NAL unit as `size` does, but return sh_slice_type."""
        found = self._read(nal, BitReader(nal, 2, True))
        return None if found is None else found[1].slice_type

    def adaptation(self, nal: Buffer) -> list[int]:
        """Take a NAL unit as `size` does, but return the first byte of each APS that it uses."""
        found = self._read(nal, BitReader(nal, 2, True))
        return [] if found is None else found[0].adaptation + found[1].adaptation

    def _read(self, nal: Buffer, bits: BitReader) -> tuple[PictureHeader, SliceStart] | None:
        if len(nal) < 2:
            raise BitstreamError("a VVC NAL unit ends inside its header")
        kind = kind_of(nal)
        if is_slice(kind):
            alone = bits.flag("sh_picture_header_in_slice_header_flag")
            header = self._read_header(bits) if alone else self._header
            if header is None:
                raise BitstreamError("a slice has no picture header")
            return header, SliceStart(bits, kind, header, alone)
        if kind == PICTURE_HEADER:
            self._header = None
            self._header = self._read_header(bits)
        elif kind == SPS:
            sps = Sps(bytes(nal))
            self._sequences[sps.key[1]] = sps
            self._partitions.clear()
        elif kind == PPS:
            pps = Pps(bytes(nal))
            self._pictures[pps.key[1]] = pps
            self._partitions.pop(pps.key[1], None)
        return None

    def _read_header(self, bits: BitReader) -> PictureHeader:
        header = PictureHeader(bits)
        if header.pps_id not in self._partitions:
            pps = self._pictures.get(header.pps_id)
            if pps is None or pps.sps_id not in self._sequences:
                raise BitstreamError("a picture refers to a parameter set that was never sent")
            self._partitions[header.pps_id] = Partition(self._sequences[pps.sps_id], pps)
        header.read_rest(bits, self._partitions[header.pps_id])
        return header


def _measure(bits: BitReader, header: PictureHeader, start: SliceStart) -> int:
    partition = header.partition
    if start.active:
        _skip_prediction(bits, start, header)
    _skip_residual_tools(bits, partition.sps, partition.pps)
    if partition.pps.has_slice_extension:
        length = bits.ue("sh_slice_header_extension_length", 256)
        bits.skip(8 * length, "sh_slice_header_extension_data_byte")
    if partition.sps.has_entry_points and (
        entries := partition.entry_points(start.subpicture, start.address, start.tiles)
    ):
        width = bits.ue("sh_entry_offset_len_minus1", 31) + 1
        bits.skip(entries * width, "sh_entry_point_offset_minus1")
    syntax.read_alignment(bits, "a slice header")
    return bits.offset


def _skip_prediction(bits: BitReader, start: SliceStart, header: PictureHeader) -> None:
    pps, both = header.partition.pps, start.slice_type == B
    bits.skip(pps.has_cabac_init, "sh_cabac_init_flag")
    if header.temporal_mvp and not pps.lists_in_header:
        from_second = both and not bits.flag("sh_collocated_from_l0_flag")
        if start.active[from_second] > 1:
            bits.ue("sh_collocated_ref_idx", 14)
    if not pps.weights_in_header and (pps.weighted_b if both else pps.weighted_p):
        headers.skip_weights(bits, header.partition.sps, start.active)


def _skip_residual_tools(bits: BitReader, sps: Sps, pps: Pps) -> None:
    offsets = (not pps.qp_in_header) + pps.has_chroma_offsets * (2 + sps.joint_chroma)
    syntax.skip_signed(bits, offsets, "sh_qp_delta or a chroma QP offset")
    bits.skip(pps.has_chroma_offset_list, "sh_cu_chroma_qp_offset_enabled_flag")
    if sps.has_sao and not pps.sao_in_header:
        bits.skip(1 + (sps.chroma_format > 0), "sh_sao_luma_ and chroma_used_flag")
    if pps.has_deblocking_override and not pps.deblocking_in_header:
        headers.skip_deblocking(bits, pps)
    hides = (sps.has_dependent_quantization and bits.flag("sh_dep_quant_used_flag")) or (
        sps.has_sign_hiding and bits.flag("sh_sign_data_hiding_used_flag")
    )
    plain = sps.has_transform_skip and not hides and bits.flag("sh_ts_residual_coding_disabled")
    if sps.has_rice_index and not plain:
        bits.skip(3, "sh_ts_residual_coding_rice_idx_minus1")
    bits.skip(sps.has_reverse_last, "sh_reverse_last_sig_coeff_flag")
