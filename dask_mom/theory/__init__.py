"""The formulas of the bounds. Plain NumPy and SciPy.

Every function broadcasts, gives NaN where its condition fails, and never warns. The derivations
are in docs/guarantees.md; labels such as ``th:main1`` are those of Minsker and Strawn's paper.
"""
