"""Write what follows from the config's keys: the System Config block, and the manual's table.

Run it after declaring or changing a key. A test fails while either file is out of date.
"""

import re
from pathlib import Path

import yaml

from nfbpd_core.config import KEYS

ROOT = Path(__file__).parents[1]
BLOCK, MANUAL = ROOT / "grc/nfbpd_system_config.block.yml", ROOT / "docs/config.md"

HEAD = """\
# Written by scripts/generate.py from the keys of SystemConfig.
id: nfbpd_system_config
label: System Config
flags: [show_id, python]
"""
TEMPLATES = r"""value: ${ nfbpd.companion.value(locals(), globals()) }
asserts:
- ${ nfbpd.companion.check(locals()) }
templates:
  imports: |-
    from gnuradio import nfbpd
    nfbpd.exit_on_failure()
  var_make: |-
    <%
        import os
        graph = id._param.parent_flowgraph
        folder = os.path.dirname(os.path.abspath(graph.grc_file_path or 'unsaved'))
        named = [each.name for each in graph.iter_enabled_blocks() if each.key == 'nfbpd_system_config']
        is_taken = any(each.name == 'config' for each in graph.iter_enabled_blocks())
    %>\
    ${'self.config = config = ' * (not is_taken and min(named, default='') == id)}self.${id} = ${id} = nfbpd.companion.load(
        __file__,
        ${repr(folder)},
"""
DOCUMENTATION = """\
The base station and its pilots, typed once. The other blocks refer to it as "config", which \
works whatever its ID. Give a second one's ID to the blocks that are to use it.
In a hier block, use a Parameter with the ID config and the value nfbpd.system_config() in place \
of this block.

Config File: a TOML file that replaces the fields here, as the command's --config. Files may be \
named relative to the flowgraph.
Combiner File: an array (P, RF chains, N) or several, real or complex. Empty is the seeded random one.
"""


def file_parameter(name, label):
    hide = f"${{ 'none' if {name} else 'part' }}"
    return {"id": name, "label": label, "dtype": "file_open", "default": "", "hide": hide}


def parameter(name, key):
    entry = {"id": name, "label": key.label} | (
        {} if key.tab == "General" else {"category": key.tab}
    )
    shown = "'none'" if key.tab == "General" else "'part'"
    if key.choices:
        entry |= {"dtype": "string", "default": key.default, "options": list(key.choices)}
    elif key.form == "switch":
        entry |= {"dtype": "bool", "default": str(key.default)}
        entry |= {"options": ["False", "True"], "option_labels": ["No", "Yes"]}
    elif key.form == "array":
        entry |= {"dtype": "file_open", "default": ""}
    elif isinstance(key.default, float):
        entry |= {"dtype": "real", "default": re.sub(r"0{9}$", "e9", f"{key.default:.15g}")}
    else:
        entry |= {"dtype": "int" if isinstance(key.default, int) else "raw"}
        entry |= {"default": str(key.default)}
    if key.default is None:
        shown = f"'none' if {name} else 'part'"
    hidden = "file or array_shape or antenna_positions_m" if name == "num_antennas" else "file"
    return entry | {"hide": f"${{ 'all' if {hidden} else {shown} }}"}


def block():
    parameters = [
        file_parameter("file", "Config File (TOML)"),
        *(parameter(name, key) for name, key in KEYS.items()),
        file_parameter("combiner", "Combiner File"),
    ]
    arguments = ",\n".join(f"        {each['id']}=${{{each['id']}}}" for each in parameters)
    text = DOCUMENTATION + "".join(f"{key.label}: {key.help}.\n" for key in KEYS.values())
    return (
        HEAD
        + yaml.safe_dump({"parameters": parameters}, sort_keys=False, width=200)
        + f"{TEMPLATES}{arguments})\ndocumentation: |-\n"
        + re.sub(r"(?m)^(?=.)", "  ", text)
        + "file_format: 1\n"
    )


def manual():
    rows = "".join(
        f"| `{name}` | {key.shown_default} | {key.description} |\n" for name, key in KEYS.items()
    )
    table = f"| Key | Default | Meaning |\n|---|---|---|\n{rows}"
    return re.sub(r"\| Key \| Default .*\n(\|.*\n)*", lambda _: table, MANUAL.read_text(), count=1)


if __name__ == "__main__":
    BLOCK.write_text(block())
    MANUAL.write_text(manual())
