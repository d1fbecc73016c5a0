"""What is asked of the models and the layout that release 0.3.0 stored. It must keep running as it is."""

import physiotorch as pt
from tests.compatibility import program_0_2
from tests.compatibility.program_0_1 import patient

EXPORT = "Zeit;Pads;P1;Trigger\n" + "".join(
    f"02/03/24 08:00:{i / 50:06.3f};{i % 50 / 40};{0.1 + i % 50 / 1000};0\n".replace(".", ",") for i in range(200)
)
CORRECTIONS = {
    "version": 1,
    "time": {"column": "Zeit", "format": "%d/%m/%y %H:%M:%S,%f", "zone": "Europe/Berlin"},
    "ignore": ["Trig*"],
    "decimal": ",",
    "groups": [
        {
            "columns": ["Pads"],
            "channels": {"Pads": "ecg", "P1": {"kind": "abp", "unit": "kPa", "scale": 100, "name": "ART"}},
        }
    ],
}


def with_model(task, model):
    """What a model file or checkpoint of `task` answers."""
    if task == "windows":
        return {"close p_AF": pt.predict_windows(patient(), model).p_AF.to_numpy()}
    return program_0_2.with_model(task, model)


def with_layout(folder, layout):
    """How the export is read."""
    (folder / "export.csv").write_text(EXPORT)
    record = pt.read(folder / "export.csv", layout=layout)
    return {
        "same channels": [[channel.name, str(channel.kind), channel.unit] for channel in record.channels],
        "same start": record.start_time.isoformat(),
        "close samples": [channel.samples[::20].tolist() for channel in record.channels],
    }
