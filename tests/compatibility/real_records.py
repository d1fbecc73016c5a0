"""What a model answers on real recordings, asked in the same way of any release. Only the answers are stored."""

import physiotorch as pt

ALARM_STEP = 4  # every fourth record of the 2015 challenge
QUALITY_STEPS = {"challenge2015": 31, "challenge2014": 6, "capnobase": 4, "troika": 2}
QUALITY_S = 240  # of each record, from its start


def chosen(data, data_set, step):
    headers = sorted((data / data_set).glob("*.hea"))
    return [f"{data_set}/{header.stem}" for header in headers[::step]]


def alarm_names(data):
    return chosen(data, "challenge2015", ALARM_STEP)


def quality_names(data):
    return [name for data_set, step in QUALITY_STEPS.items() for name in chosen(data, data_set, step)]


def alarm_answers(data, names, model):
    """For each record, the verdict and `p_true`."""
    records = [pt.read(data / name) for name in names]
    judgements = pt.judge_alarm(records, model=model, device="cpu")
    return {name: [found.verdict, round(found.p_true, 3)] for name, found in zip(names, judgements, strict=True)}


def quality_answers(data, names, model):
    """For each record and channel, a letter for each window: g if it is good, and b if it is bad."""
    answers = {}
    for name in names:
        record = pt.read(data / name)
        beginning = record.crop(0, min(QUALITY_S, record.duration_s))
        quality = pt.assess(beginning, model=model, device="cpu")
        letters = ["".join("g" if p_good >= 0.5 else "b" for p_good in row) for row in quality.p_good.tolist()]
        answers[name] = dict(zip(quality.channels, letters, strict=True))
    return answers
