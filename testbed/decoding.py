"""The stages as one call, from records to transitions."""

from spdstream import Limits
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.stages import Stages


class Decoding(Stages):
    def __init__(self, registry=None, scans=True, outcome_topic=None, whole_log=False, **fields):
        super().__init__(
            Fields(**fields), Limits(), whole_log, registry=registry, scans=scans, outcome_topic=outcome_topic
        )

    def decode(self, values, stream=None, unread=()):
        return self.transitions(self.decoder.decode(values, stream), stream, unread)

    def dump(self):
        return self.mapper.dump() | self.joiner.dump()

    def restore(self, tree):
        self.mapper.restore(tree), self.joiner.restore(tree)
