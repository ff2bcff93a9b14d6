"""The objects of an auxiliary file as tables, and what in them cannot change an answer.

Most fields have two names: the concise one of Simulator 19 and later, and the older one.
"""

import re
from collections import defaultdict
from pathlib import Path

import pandas as pd

from torchlmb.network.formats.case import left_out, matches
from torchlmb.network.formats.powerworld.text import Section, read_sections, split
from torchlmb.network.formats.records import Records

BUS, FROM_BUS, TO_BUS = "BusNum", "BusNumFrom BusNum", "BusNumTo BusNum:1"
BUS_LABEL, TO_LABEL = "BusName_NomVolt", "BusName_NomVolt:1"
OPTION = "Option VariableName"

# The fields that tell which object a record is about. A later record of the same object amends it.
_KEYS = {
    "bus": ["Number BusNum"],
    "substation": ["Number SubNum"],
    "gen": [f"{BUS} {BUS_LABEL}", "ID GenID"],
    "load": [f"{BUS} {BUS_LABEL}", "ID LoadID"],
    "shunt": [f"{BUS} {BUS_LABEL}", "ID ShuntID"],
    "branch": [f"{FROM_BUS} {BUS_LABEL}", f"{TO_BUS} {TO_LABEL}", "Circuit LineCircuit"],
    "limitset": ["Name LSName"],
    "area": ["Number AreaNum"],
    "zone": ["Number ZoneNum"],
    "options": [OPTION],
}
_SAME = {"transformer": "branch", "sim_solution_options_value": "options"}
_SAME |= {"limit_monitoring_options_value": "options", "sim_solution_options": "settings"}

# Ownership, dynamics, geomagnetic currents, contingency lists, displays and the settings of other tools.
_HARMLESS_OBJECTS = """SuperArea Owner BalancingAuthority DataMaintainer PWCaseInformation
    PostPowerFlowActions Exciter* Governor* MachineModel* Stabilizer* PlantController*
    LoadCharacteristic* LoadModelGroup *Relay* RatingSetName* Contingency* CTG* TS* GIC* *_Options*
    MultiSectionLine InjectionGroup PartPoint Filter Condition BusViewFormOptions"""
_HARMLESS_SUBDATA = "ReactiveCapability Memo"
_HARMLESS_COMMANDS = "EnterMode Log* Save* SolvePowerFlow ResetToFlatStart"
_COMMON = """ID Selected Memo AllLabels Label ObjectID Custom* DataMaintainer* EMS* Owner* OwnPercent*
    AreaN* ZoneN* BAN* SubN* BusName* BusNomVolt* NomkV* Latitude* Longitude* TS* GIC* """
_HARMLESS = {
    "bus": """Vangle BusAngle kV BusKVVolt DCLossMultiplier Monitor BusMonEle LimitSet LSName
        UseSpecificLimits BusVoltLim* LimitLow? LimitHigh? TopologyBusType Priority""",
    "gen": """GenID VoltSet* GenVoltSet* RegBusNum GenRegNum RegFactor GenRMPCT PartFact GenParFac AVR
        GenAVRAble Mvar MvarSetPoint GenMvrSetPoint GenMVR *UseCapCurve WindContMode* GenWind*
        UseLineDrop [RX]comp Gen*LDCRCC VoltageDroopControl MVABase GenMVABase Gen[RX] GenZ[RX] Step*
        GenStep* GovRespLimit UnitType* GenUnitType* FuelType* GenFuelType*""",
    "load": """LoadID AGC GenAGCAble DistMvar* DistMWM* DistUnitTypeCode Interruptible LoadModelGroup""",
    "shunt": """ShuntID* ShuntMode SSCMode StatusBranch AutoControl VoltageControlGroup Reg* SSReg* SSV* SSM*
        CustomControl* InnerPowerFlow FullCapacitySwitch Continuous* Block* SSBlock* SVC*""",
    "branch": """Circuit LineCircuit BranchDeviceType Consolidate* OpenOrCloseBreakersAllow StatusNormal
        NormLineStatus MeteredBus LineMeter* G LineG* Gxfbase [GB]magxfbase XfrmerMagnetizing* LineLength
        RegBusNum XFRegBus UseLineDrop [RX]comp XF*LDCRCC RegM* XFRegM* RegTargetType XFRegTargetType
        TapMax* TapMin* TapStep* XFTapM* XFStep* LineXfmr""",
    "limitset": """AmpMVA LSAmpMVA MonitorEnd LSEndMonitor *Interface* *Volt* LSPU* LSCtg* LSBus*
        *BusPair*""",
}
# Fields that can change an answer, and the values at which they do not.
_UNMODELLED: dict[str, dict[str, object]] = {
    "gen": {"EnforceMWLimit GenEnforceMWLimits": "YES", "GenExtraFuelCost GenExtraOMCost": 0},
    "load": {"MWMax MWMin GenMWMax GenMWMin": 0},
    "branch": {"ImpCorrTable XFTableNum": 0},
}
_MONITORING = {
    "MonitorLimits BGReportLimits": "YES",
    "MonitorMinkV BGReportLimMinKV": 0,
    "MonitorMaxkV BGReportLimMaxKV": 9999,
}
_UNMODELLED |= {"area": _MONITORING, "zone": _MONITORING}


def read_objects(text: str, path: Path, notices: list[str]) -> dict[str, Records]:
    """A table for each kind of object that is read. A SUBDATA block is a field whose cell is a list."""
    objects: dict[str, dict[tuple[str, ...], dict[str, object]]] = defaultdict(dict)
    spelling: dict[str, str] = {}
    others = []
    for section in read_sections(text, path):
        kind = _SAME.get(section.kind.lower(), section.kind.lower())
        if kind == "script":
            others += _commands(section)
        elif kind == "settings":
            for row in section.rows():
                objects["options"] |= {
                    (name,): {"Option": name, "Value": row.cells[name]} for name in row.cells
                }
        elif kind in _KEYS:
            names = [spelling.setdefault(name.lower(), name) for name in section.fields]
            keys = [[name for name in section.fields if matches(name, key)] for key in _KEYS[kind]]
            seen = set()
            for row in list(section.rows()):
                key = tuple(next(filter(None, map(row.cells.get, fields)), "1") for fields in keys)
                if key in seen and not all(keys):  # with no ID, two records at one bus are two objects
                    key = (*key, f"#{len(objects[kind]) + 1}")
                seen.add(key)
                cells = dict(zip(names, map(row.cells.get, section.fields), strict=True))
                objects[kind].setdefault(key, {}).update(cells | row.subdata)
        elif not matches(kind, _HARMLESS_OBJECTS) and any(str(piece).strip() for piece in section.body):
            others.append(section.kind)
    notices += left_out(others)
    tables = {}
    for kind in _KEYS:
        labels = ["-".join(key) for key in objects[kind]]
        cells_by_row = pd.DataFrame(list(objects[kind].values()), index=labels, dtype=object)
        tables[kind] = Records(cells_by_row, kind.title(), f"{path}: {kind.title()}", notices, any_case=True)
    return tables


def audit(tables: dict[str, Records]) -> None:
    """Areas, zones and substations hold labels and the controls of a power flow, but for limit monitoring."""
    for kind, table in tables.items():
        harmless = f"{_COMMON} {_HARMLESS_SUBDATA} {_HARMLESS.get(kind, '*')}"
        table.audit(harmless, _UNMODELLED.get(kind))


def _commands(script: Section) -> list[str]:
    """The commands of a script that could change the case. None is run."""
    found = []
    for command in filter(None, map(str.strip, "".join(map(str, script.body)).split(";"))):
        name = command.partition("(")[0].strip()
        assigned = re.match(r"SetData\s*\(\s*\w+\s*,\s*\[([^\]]*)\]", command, re.I)
        labels_only = assigned and all(matches(field, "TS* Selected Custom*") for field in split(assigned[1]))
        if not labels_only and not matches(name, _HARMLESS_COMMANDS):
            found.append(f"the script command {name[:40]}")
    return found
