"""Matrices in the notations of LaTeX, Mathematica and R."""

import pytest

import dimerode as dm
from dimerode.readers.network import parse_network

H = [[100, -8.5], [-8.5, 200]]
PHASED = [[1, 0.5 - 1j], [0.5 + 1j, 2]]


@pytest.mark.parametrize(
    ("text", "matrix"),
    [
        ("100 & -8.5 \\\\\n-8.5 & 200 \\\\", H),
        ("My dimer\n100 & -8.5 \\\\ % first\n & 200", H),
        (r"$H = \begin{pmatrix} 100 & -8.5 \\ -8.5 & 2\times 10^{2} \end{pmatrix}\,\mathrm{cm}^{-1}$.", H),
        (
            "\\[\nH_S = \\left(\n\\begin{array}{rr}\n100 &\n -8.5\\\\[2pt]\n-8.5 & 200\n\\end{array}\\right)\n\\]",
            H,
        ),
        (r"\begin{bmatrix}1 & 0.5 - i\\0.5 + 1.0 i & 2\end{bmatrix}", PHASED),
        (r"\begin{pmatrix}0 & -i\\i & 0\end{pmatrix}", [[0, -1j], [1j, 0]]),
        ("{{1., 2.5*^-3}, {2.5*^-3, 2.}}", [[1, 0.0025], [0.0025, 2]]),
        ("(* Created with the Wolfram Language 13.1 *)\n{{100.`, -17/2},\n {-8.5`15.9,\n  2*^2}}", H),
        ("H = {{1, 1/2 - I}, {0.5 + 1.*I, 2. + 0. I}};", PHASED),
        ("[[100\n  -8.5]\n [-8.5\n  200]]", H),
        ("      [,1]  [,2]\n[1,] 100.0  -8.5\n[2,]  -8.5 200.0", H),
        ("> H\n      [,1]\n[1,] 100.0\n[2,]  -8.5\n      [,2]\n[1,]  -8.5\n[2,] 200.0", H),
        ("[1,] 100.0  -8.5\n[2,]  -8.5 200.0", H),
        ("       [,1]   [,2]\n[1,] 1.0+0i 0.5-1i\n[2,] 0.5+1i 2.0+0i", PHASED),
    ],
)
def test_a_matrix_in_a_notation(text, matrix):
    network = parse_network(text.encode(), "h").network
    assert (network.sites, network.matrix().toarray().tolist()) == ((0, 1), matrix)


TABULAR = r"""\begin{table}[ht]
\centering
\caption{Energies in cm$^{-1}$, at 4.2 K}
\begin{tabular}{l|r@{}r}
\toprule
 & A & B \\ \midrule
A & \textbf{100} & $-$8.5 \\
B & --8.5 & $\mathbf{200}$ \\
\bottomrule
\end{tabular}
\end{table}"""


@pytest.mark.parametrize(
    "text",
    [
        TABULAR,
        "  [,1] [,2]\nA 100 -8.5\nB -8.5 200",
        "  A B\n[1,] 100 -8.5\n[2,] -8.5 200",
        "A B\nA 100 -8.5\nB -8.5 200",
    ],
)
def test_labels_in_a_notation(text):
    network = parse_network(text.encode(), "h").network
    assert (network.sites, network.matrix().toarray().tolist()) == (("A", "B"), H)


@pytest.mark.parametrize(
    "text",
    [
        r"H = \frac{1}{2}\begin{pmatrix} 1 & 2 \\ 2 & 1 \end{pmatrix}",
        "H = -\n\\begin{pmatrix} 1 & 2 \\\\ 2 & 1 \\end{pmatrix}",
        "\\hbar\n\\begin{pmatrix} 1 & 2 \\\\ 2 & 1 \\end{pmatrix}",
        r"\begin{pmatrix} 1 & 2 \\ 2 & 1 \end{pmatrix} \times 10^3",
        r"\begin{pmatrix} 1 & 2 \\ 2 & 1 \end{pmatrix} + \begin{pmatrix} 1 & 0 \\ 0 & 1 \end{pmatrix}",
        r"\begin{pmatrix} 1 & 2 \\ 2 & 1 \end{pmatrix} + H_0 = \begin{pmatrix} 1 & 0 \\ 0 & 1 \end{pmatrix}",
        r"\begin{pmatrix} 0 & J \\ J & 0 \end{pmatrix}",
        r"\begin{pmatrix} a & b \\ b & c \end{pmatrix}",
        "{{0, J}, {J, 0}}",
        "{{1, Sqrt[2]}, {Sqrt[2], 1}}",
        "2*{{0, 1},\n{1, 0}}",
        "[,1] [,2]\n[1,] 1.5 2\n[3,] 2 1",
        "[,1] [,2] [,3]\n[1,] 1.5 2\n[2,] 2 1",
        "[,1] [,2]\n[1,] 1.5 NA\n[2,] 2 1",
    ],
)
def test_a_factor_a_symbol_or_a_lost_row_is_refused(text):
    with pytest.raises(dm.ModelError, match=r"^h"):
        parse_network(text.encode(), "h")
