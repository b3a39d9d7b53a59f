"""Finds the parameter sets that a picture, or an access unit of several layers, depends on."""

from packager.codecs.nal.parameter_sets import Chain, ParameterSetStore, SequenceSet
from packager.codecs.vvc.layers import Stack
from packager.codecs.vvc.nal_types import DCI, OPI, PPS, SPS, VPS
from packager.codecs.vvc.pps import Partition, Pps
from packager.codecs.vvc.sps import Sps
from packager.codecs.vvc.vps import Opi, Vps
from packager.errors import BitstreamError


class Active(Partition):
    """A PPS, with all that it refers to."""

    def __init__(self, opi: Opi | None, vps: Vps | None, sps: Sps, pps: Pps, chain: Chain) -> None:
        super().__init__(sps, pps)
        self.opi = opi
        self.vps = vps
        self.chain = chain
        self.layered = vps is not None and (len(vps.references) > 1 or sps.ptl is None)


class Sequences:
    """The active parameter sets of a stream."""

    def __init__(self, store: ParameterSetStore) -> None:
        self.stack: Stack | None = None
        self._store = store
        self._active: dict[int, Active] = {}

    def activate(self, pps_id: int) -> Active | None:
        """Return the sets of a picture, or None if one of them has not come."""
        store = self._store
        if pps_id in store.chains:
            return self._active[pps_id]
        sets = store.sets
        pps = sets.get((PPS, pps_id))
        if not isinstance(pps, Pps) or not isinstance(sps := sets.get((SPS, pps.sps_id)), Sps):
            return None
        opi, vps = sets.get((OPI, 0)), sets.get((VPS, sps.vps_id))
        assert isinstance(opi, Opi | None) and isinstance(vps, Vps | None)
        if vps is None and sps.ptl is None:
            raise BitstreamError("an SPS leaves its profile to a VPS that was never sent")
        # 7.4.2.4.3: an OPI is the first unit after the delimiter.
        # A stream cut down to one layer may have a VPS that no SPS names (14496-15 11.3.1.1).
        videos = [vps] if vps else [sets[key] for key in sorted(sets) if key[0] == VPS]
        chain = tuple(each for each in (opi, sets.get((DCI, 0)), *videos, sps, pps) if each)
        active = self._active[pps_id] = Active(opi, vps, sps, pps, chain)
        store.chains[pps_id] = chain
        return active

    def is_complete(self, active: Active, layers: dict[int, Sps]) -> bool:
        """Say whether an access unit has a picture in every layer that has had any."""
        stack = self.stack
        return stack is None or stack.vps is not active.vps or layers.keys() >= stack.layers.keys()

    def stacked(self, active: Active, layers: dict[int, Sps], begins: bool) -> SequenceSet:
        """Return what stands for the SPS of a layered access unit, which `begins` a sequence."""
        stack, vps = self.stack, active.vps
        assert vps is not None
        if stack is not None and stack.vps is vps:
            layers = layers if begins else stack.layers | layers
            if layers == stack.layers and stack.opi is active.opi:
                return stack
        self.stack = Stack(vps, active.opi, layers)
        if stack is not None and not begins:  # a layer may change where no new entry can begin
            self.stack.video, self.stack.profile = stack.video, stack.profile
        return self.stack
