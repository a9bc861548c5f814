"""A line on how to read each index."""

from npri_jax import CustomFunctional, Index

_RISES = "0 is equality, and it rises with inequality."
_FALLS = "It falls as inequality rises."
_READINGS = {
    "gini": (
        "The mean gap between two people, over twice the mean. 0 is equality; near 1, "
        "one person has everything."
    ),
    "scv": (
        "How unevenly two people split their joint amount. It is no coefficient of "
        f"variation. {_RISES}"
    ),
    "shannon": (
        "How evenly two people split their joint amount; 1 is equality. It is not the "
        f"Theil. {_FALLS}"
    ),
    "product": f"One minus scv; 1 is equality. {_FALLS}",
    "maximum": (
        "The largest amount among a few people, relative to the mean. It rises with "
        "inequality."
    ),
    "minimum": (
        f"The smallest amount among a few people, relative to the mean. {_FALLS}"
    ),
    "linear": "It is the same for every distribution, and serves as a check.",
    "power": (
        "A power mean of pairs, relative to the mean. It rises with inequality for p "
        "> 1, and falls for p < 1."
    ),
    "asymmetric": (
        "How near the split of two people's joint amount comes to θ : β. 1 is the most."
    ),
    "indicator": (
        "How often a person holds at most the fraction c of a pair's amount, weighted "
        "by that amount."
    ),
    "mth-gini": f"The mean range among m people, over m times the mean. {_RISES}",
    "extended-gini": (
        "The mean gap between two ranks among m people, over m times the mean. Not "
        "Yitzhaki's."
    ),
    "linear-order": (
        "A weighted sum of the ranked amounts of a few people, relative to the mean."
    ),
    "s-gini": (
        f"Yitzhaki's extended Gini: the larger ν, the more the poorest count. {_RISES}"
    ),
    "theil": (
        f"An entropy that is sensitive to the top, and adds up over groups. {_RISES}"
    ),
    "mld": (
        "The mean log deviation, which is sensitive to the bottom and adds up over "
        f"groups. {_RISES}"
    ),
    "entropy": (
        f"A generalized entropy: the larger α, the more the top counts. {_RISES}"
    ),
    "atkinson": (
        "The fraction of the total that could be given up for equality at no loss of "
        "welfare, at aversion ε."
    ),
    "cv": (
        f"The standard deviation over the mean. The very top weighs heavily. {_RISES}"
    ),
    "hoover": (
        "The fraction of the total that would have to change hands to make all equal."
    ),
    "share": (
        "The fraction of the total held between these two ranks; 0.9,1 is the top "
        "tenth, with 0.1 under equality."
    ),
    "share-ratio": (
        "What the top group holds, as a multiple of what the bottom group holds."
    ),
    "palma": (
        "What the top tenth holds, as a multiple of what the bottom four tenths hold. "
        "0.25 is equality."
    ),
    "quantile-ratio": (
        "The value at one rank, as a multiple of that at another; 0.9,0.1 is P90/P10. "
        "1 is equality."
    ),
    "concentration": (
        "How far the values lean towards those who rank high, from -1 to 1. It is "
        "negative where the low ranks hold more."
    ),
}


def reading(index: Index) -> str:
    if isinstance(index, CustomFunctional):
        return "Your own function of the sorted values and their masses."
    return _READINGS.get(
        str(index).partition(":")[0],
        "A kernel's mean, relative to the mean of the values.",
    )
