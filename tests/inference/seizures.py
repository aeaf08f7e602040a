"""A trial in epilepsy (Thall and Vail 1990, as distributed in R's MASS package).

Each patient has a count of seizures over 8 weeks of baseline, and four over 2 weeks each.
"""

import pandas as pd

ARMS = {
    "placebo": """
        11,5,3,3,3 11,3,5,3,3 6,2,4,0,5 8,4,4,1,4 66,7,18,9,21 27,5,2,8,7 12,6,4,0,2
        52,40,20,23,12 23,5,6,6,5 10,14,13,6,0 52,26,12,6,22 33,12,6,8,4 18,4,4,6,2 42,7,9,12,14
        87,16,24,10,9 50,11,0,0,5 18,0,0,3,3 111,37,29,28,29 18,3,5,2,5 20,3,0,6,7 12,3,4,3,4
        9,3,4,3,4 17,2,3,3,5 28,8,12,2,8 55,18,24,76,25 9,2,1,2,1 10,3,1,4,2 47,13,15,13,12
    """,
    "progabide": """
        76,11,14,9,8 38,8,7,9,4 19,0,4,3,0 10,3,6,1,3 19,2,6,7,4 24,4,3,1,3 31,22,17,19,16
        14,5,4,7,4 11,2,4,0,4 67,3,7,7,7 41,4,18,2,5 7,2,1,1,0 22,0,2,4,0 13,5,4,0,3
        46,11,14,25,15 36,10,5,3,8 38,19,7,6,7 7,1,1,2,3 36,6,10,8,8 11,2,1,0,0 151,102,65,72,63
        22,4,3,2,4 41,8,6,5,7 32,1,3,1,5 56,18,11,28,13 24,6,3,4,0 16,3,5,4,3 22,1,23,19,8
        25,2,3,0,1 13,0,0,0,0 12,1,4,3,2
    """,
}
PATIENTS = [(arm, counts) for arm, text in ARMS.items() for counts in text.split()]
SEIZURES = pd.DataFrame(
    [
        (subject, arm, 2 if visit else 8, int(visit > 0), int(count))
        for subject, (arm, counts) in enumerate(PATIENTS, 1)
        for visit, count in enumerate(counts.split(","))
    ],
    columns=["subject", "trt", "weeks", "post", "y"],
)
FORMULA, EFFECT = "y ~ post + post:trt", "post:trt[T.progabide]"
COLUMNS = {"unit": "subject", "exposure": "weeks"}
