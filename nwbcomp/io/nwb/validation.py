"""Running HDMF's validator on the results that were added to a file, and on nothing else.

The rest of the file is as it was in the input, which may have been invalid already. Having HDMF
read all of it would also take longer than the compensation.
"""

from collections.abc import Collection, Hashable
from functools import cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from hdmf.build import DatasetBuilder, GroupBuilder, LinkBuilder, ReferenceBuilder
from hdmf.validate import ValidatorMap

from nwbcomp.io.nwb import schema
from nwbcomp.io.nwb.hdf5_files import open_hdf5

_ELSEWHERE = "(elsewhere)"
_TRACES = "CompensatedCurrentClampSeries", "CorrectedVoltageClampSeries"


def findings(path: Path, added: Collection[str]) -> list[str]:
    """Return the validation errors in the groups of a file that have the paths `added`."""
    validator = _validator()
    with open_hdf5(path) as file:
        errors = [error for group in added for error in validator.validate(_group(file[group]))]
    return [str(error) for error in errors if not str(error.location).startswith(_ELSEWHERE)]


@cache
def _validator() -> ValidatorMap:
    return ValidatorMap(schema.namespace())


def _group(group: h5py.Group) -> GroupBuilder:
    builder = GroupBuilder(group.name.rpartition("/")[2], attributes=_attributes(group))
    forms = set()
    for name, member in group.items():
        if member is None:
            continue
        if isinstance(group.get(name, getlink=True), h5py.SoftLink):
            builder.set_link(LinkBuilder(_stand_in(member), name))
        elif isinstance(member, h5py.Dataset):
            builder.set_dataset(_dataset(name, member))
        elif member.attrs.get("neurodata_type") not in _TRACES:
            builder.set_group(_group(member))
        # One function writes all the traces, so checking the first of each form is enough.
        elif (form := _form(member)) not in forms:
            forms.add(form)
            builder.set_group(_group(member))
    return builder


def _form(group: h5py.Group) -> Hashable:
    return tuple(group), tuple(group.attrs)


def _dataset(name: str, dataset: h5py.Dataset) -> DatasetBuilder:
    data: Any = dataset
    dtype = None
    if h5py.check_string_dtype(dataset.dtype):
        data = dataset.asstr()[()]
    elif dataset.dtype.names:
        first, count, reference = dataset[0]
        data = [(first, count, ReferenceBuilder(_stand_in(dataset.file[reference])))]
        dtype = list(dataset.dtype.names)
    elif h5py.check_ref_dtype(dataset.dtype):
        data = [ReferenceBuilder(_stand_in(dataset.file[dataset[0]]))]
    elif not dataset.shape:
        data = np.asarray(dataset)[()]
    return DatasetBuilder(name, data, dtype, _attributes(dataset))


def _attributes(item: h5py.HLObject) -> dict[str, Any]:
    return {
        name: _stand_in(item.file[value]) if isinstance(value, h5py.Reference) else value
        for name, value in item.attrs.items()
    }


def _stand_in(target: h5py.HLObject) -> GroupBuilder:
    """Return a placeholder with only the type of a link's or a reference's target."""
    kind = target.attrs.get("neurodata_type")
    if not isinstance(kind, str) or kind not in schema.namespace().get_registered_types():
        # The extension does not build on this type, but the reader has accepted it.
        kind = "TimeSeries" if "data" in target else "IntracellularElectrode"
    return GroupBuilder(_ELSEWHERE, attributes={"neurodata_type": kind})
