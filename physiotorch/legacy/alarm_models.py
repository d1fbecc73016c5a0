"""Alarm models of earlier releases. Before 0.3.0, their weights were identified by position and not by name."""

from torch import Tensor

# The columns of 0.2.0, by today's names. Those of 0.1.0 are the first 53.
EVIDENCE = """
    no_beat no_beat_for_long few_beats all_leads_quiet one_lead_quiet no_pulses no_pulsation pulse_lost pulse_not_good
    pulse_interrupted
    very_slow very_slow_in_a_lead very_slow_in_every_lead very_slow_in_a_pulse very_slow_in_every_pulse
    slow slow_in_a_lead slow_in_every_lead slow_in_a_pulse slow_in_every_pulse
    fast fast_in_a_lead fast_in_every_lead fast_in_a_pulse fast_in_every_pulse
    no_normal_beats a_lead_without_normal_beats all_leads_odd beats_alike beats_alike_in_all_leads odd_run
    unrefuted_odd_run ventricular ventricular_in_all_leads newly_ventricular newly_ventricular_in_all_leads
    newly_ventricular_and_periodic periodic_in_all_leads fibrillation fibrillation_in_all_leads faster a_lead_trusted
    all_leads_trusted a_lead_was_clean all_leads_were_clean ecg_changed all_changed pulse_changed good_pulse_changed
    pressure_changed pulse_pressure_fell pulse_pressure_not_kept ppg_not_kept
    no_own_beat_in_a_lead no_own_pulse ventricular_run ventricular_run_in_a_lead ventricular_run_in_all_leads
    clean_ventricular_run normal_beats_interrupted pulses_interrupted common_fibrillation rhythm_interrupted lately
""".split()  # noqa: SIM905

NETWORKS_OF_0_3 = "f474fef3a9d5228d"  # the digest of those that release 0.3.0 shipped


def evidence_names(by_evidence: Tensor) -> list[str]:
    """The names of the columns of a (type, evidence) matrix."""
    return EVIDENCE[: by_evidence.shape[-1]]


def networks_behind(state: dict[str, Tensor], prefix: str) -> str:
    """For a state that does not tell. Release 0.3.0 was the first to store names, and earlier networks are gone."""
    return NETWORKS_OF_0_3 if prefix + "names" in state else "0" * len(NETWORKS_OF_0_3)
