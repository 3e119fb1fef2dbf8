"""The figures of an evaluation."""

import numpy as np
from matplotlib.figure import Figure

from ris_baselines.reports.plots import RATE, add_legend, literal, new_figure, styles
from ris_baselines.scoring.comparison import Comparison

MOST_POINTS = 2000


def _label(evaluation: Comparison) -> str:
    return {"served_rate": RATE, "reward": "Reward per slot"}[evaluation.metric]


def distribution(evaluation: Comparison) -> Figure:
    """Draw the empirical distribution of each policy's served rate."""
    figure, (axes,) = new_figure()
    rates = {name: score.served_rate for name, score in evaluation.scores.items()}
    if evaluation.bound is not None:
        rates["bound"] = evaluation.bound
    style = styles(rates, marker="")
    lines = [axes.ecdf(rates[name], **style[name]) for name in rates]
    axes.set(xlabel=RATE, ylabel=f"Share of {evaluation.unit}s at or below")
    add_legend(figure, lines)
    return figure


def against_reference(evaluation: Comparison) -> Figure:
    """Draw each policy's lead over the reference, channel by channel."""
    figure, (axes,) = new_figure()
    style = styles(evaluation.scores, linestyle="")
    reference = evaluation.values(evaluation.reference)[:MOST_POINTS]
    lines = []
    for name in [
        name for name in evaluation.scores if name not in evaluation.contest.baselines
    ] or ["fast"]:
        lead = evaluation.values(name)[:MOST_POINTS] - reference
        lines += axes.plot(reference, lead, **style[name], ms=3, alpha=0.6)
    axes.axhline(0, color="black", linewidth=1)
    title = evaluation.contest.title(evaluation.reference)
    axes.set(xlabel=f"{_label(evaluation)} of {title}", ylabel=f"Lead over {title}")
    low, high = axes.get_ylim()
    if high - low > 1:  # Keep small leads visible beside a policy that fails outright.
        axes.set_yscale("symlog", linthresh=0.1, linscale=2)
        axes.set_ylim(min(1.5 * low, -0.05), max(1.5 * high, 0.05))
        axes.set_ylabel(f"Lead over {title} (logarithmic beyond 0.1)")
        axes.yaxis.set_major_formatter("{x:g}")
    add_legend(figure, lines)
    return figure


def user_rates(evaluation: Comparison) -> Figure:
    """Draw the mean rate of the best-served user, the second best, and so on."""
    figure, (axes,) = new_figure()
    scenario, style = evaluation.task.scenario, styles(evaluation.scores)
    ranks, width = np.arange(1, scenario.n_users + 1), 0.8 / len(style)
    handles: list[object] = []
    for index, (name, score) in enumerate(evaluation.scores.items()):
        means = np.sort(score.rates)[:, ::-1].mean(0)
        centres = ranks - 0.4 + width * (index + 0.5)
        handles.append(
            axes.bar(centres, means, width, color=style[name]["color"], label=literal(name))
        )
    needed = np.log2(1 + scenario.sinr_threshold)
    handles.append(axes.axhline(needed, color="crimson", linewidth=1, label="QoS threshold"))
    axes.set(xlabel="User, from the highest rate to the lowest", ylabel="Mean rate (bit/s/Hz)")
    axes.set_xticks(ranks[:: 1 + len(ranks) // 16])
    add_legend(figure, handles)
    return figure


def quality_against_time(evaluation: Comparison) -> Figure:
    """Draw each policy's mean against the time that it takes to decide."""
    figure, (axes,) = new_figure()
    style, lines = styles(evaluation.scores, linestyle=""), []
    for name, score in evaluation.scores.items():
        point = 1000 * score.seconds, evaluation.values(name).mean()
        lines += axes.plot(*point, **style[name], ms=8, alpha=0.85)
    if evaluation.bound is not None:
        lines.append(axes.axhline(evaluation.bound.mean(), **styles(["bound"])["bound"]))
    axes.set(xscale="log", xlabel="Time per decision (ms)", ylabel=_label(evaluation))
    low, high = np.log10(axes.get_xlim())
    axes.set_xlim(10 ** np.floor(low), 10 ** np.ceil(high))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    add_legend(figure, lines)
    return figure


def training_curves(evaluation: Comparison) -> Figure:
    """Draw each agent's validation score as it trained."""
    figure, (axes,) = new_figure()
    style, lines = styles(evaluation.scores), []
    for name, (steps, values) in evaluation.curves.items():
        lines += axes.plot(np.divide(steps, 1e6), values, **style[name], ms=3)
    axes.set(xlabel="Training steps (millions)", ylabel=f"{_label(evaluation)}, validation")
    add_legend(figure, lines)
    return figure
