"""Sparkplug B payloads. Only the fields in use are described to protobuf, so there is no generated code."""

from collections.abc import Iterable
from enum import IntEnum
from typing import Any, NamedTuple

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

_Field = descriptor_pb2.FieldDescriptorProto
_MESSAGES = {
    "PropertyValue": {"type": (1, "uint32"), "int_value": (3, "uint32"), "string_value": (8, "string")},
    "PropertySet": {"keys": (1, "string*"), "values": (2, "PropertyValue*")},
    "Metric": {
        "name": (1, "string"),
        "timestamp": (3, "uint64"),
        "datatype": (4, "uint32"),
        "is_historical": (5, "bool"),
        "is_null": (7, "bool"),
        "properties": (9, "PropertySet"),
        "long_value": (11, "uint64"),
        "double_value": (13, "double"),
        "boolean_value": (14, "bool"),
        "string_value": (15, "string"),
    },
    "Payload": {"timestamp": (1, "uint64"), "metrics": (2, "Metric*"), "seq": (3, "uint64")},
}
_BAD, _GOOD, _STALE = 0, 192, 500  # the codes of the property `Quality`


class DataType(IntEnum):
    INT32 = 3
    INT64 = 4
    DOUBLE = 10
    BOOLEAN = 11
    STRING = 12


_VALUE_FIELDS = {
    DataType.INT64: "long_value",
    DataType.DOUBLE: "double_value",
    DataType.BOOLEAN: "boolean_value",
    DataType.STRING: "string_value",
}


class Metric(NamedTuple):
    """One Sparkplug metric.

    `good` and `stale` give its property `Quality`, which it lacks if `good` is None.
    """

    name: str
    type: DataType
    value: object
    time_ms: int | None = None
    unit: str | None = None
    good: bool | None = None
    historical: bool = False
    stale: bool = False


def _payload_class() -> Any:
    """Builds the protobuf class of a Sparkplug payload from the table `_MESSAGES`."""
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug.proto", syntax="proto2")
    for name, fields in _MESSAGES.items():
        message = file.message_type.add(name=name)
        for field_name, (number, spelt) in fields.items():
            kind = spelt.removesuffix("*")
            label = _Field.LABEL_OPTIONAL if kind == spelt else _Field.LABEL_REPEATED
            field = message.field.add(name=field_name, number=number, label=label)
            if kind in _MESSAGES:
                field.type, field.type_name = _Field.TYPE_MESSAGE, f".{kind}"
            else:
                field.type = _Field.Type.Value(f"TYPE_{kind.upper()}")
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(file.SerializeToString())
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


_Payload = _payload_class()


def encode(metrics: Iterable[Metric], *, time_ms: int | None = None, seq: int | None = None) -> bytes:
    """Encodes a payload. A metric with no time of its own gets `time_ms`.

    The metrics go in order of time, as Sparkplug 3.0 demands of NBIRTH and NDATA
    (tck-id-operational-behavior-data-publish-nbirth-order).
    """
    payload = _Payload(timestamp=time_ms, seq=seq)
    for metric in sorted(metrics, key=lambda metric: metric.time_ms or time_ms or 0):
        value = {"is_null": True} if metric.value is None else {_VALUE_FIELDS[metric.type]: metric.value}
        added = payload.metrics.add(
            name=metric.name,
            datatype=metric.type,
            timestamp=metric.time_ms or time_ms,
            is_historical=metric.historical or None,
            **value,
        )
        if metric.unit:
            added.properties.keys.append("engUnit")
            added.properties.values.add(type=DataType.STRING, string_value=metric.unit)
        if metric.good is not None:
            code = _STALE if metric.stale else _GOOD if metric.good else _BAD
            added.properties.keys.append("Quality")
            added.properties.values.add(type=DataType.INT32, int_value=code)
    return bytes(payload.SerializeToString())


def switched_on(data: bytes) -> set[str]:
    """Returns the names of the metrics that a command sets to true; none if it is no Sparkplug payload."""
    try:
        return {metric.name for metric in _Payload.FromString(data).metrics if metric.boolean_value}
    except DecodeError:
        return set()
