"""The works that a methods paragraph can cite, by BibTeX key."""

from collections.abc import Iterable

# A paper's venue and year are left out unless the paper itself, or another that cites it, confirms them.
REFERENCES: dict[str, dict[str, str]] = {
    "structured_sparsity": {
        "author": "Auría, A. and Daducci, A. and Thiran, J.-P. and Wiaux, Y.",
        "title": "Structured sparsity through reweighting and application to diffusion MRI",
    },
    "basis_pursuit": {
        "author": "Ramírez-Manzanares, A. and Rivera, M.",
        "title": "Basis Pursuit based algorithm for intra-voxel recovering information in DW-MRI",
        "booktitle": "Proc. IEEE Sixth Mexican International Conference on Computer Science (ENC 2005)",
        "pages": "152-157",
        "year": "2005",
    },
    "sparse_dbf": {
        "author": "Aranda, R. and Rivera, M. and Ramírez-Manzanares, A.",
        "title": "Improved diffusion basis functions fitting and metric distance for brain axon fiber estimation",
    },
    "spherical_ridgelets": {
        "author": "Michailovich, O. and Rathi, Y.",
        "title": "Fast and accurate reconstruction of HARDI data using compressed sensing",
        "journal": "Medical Image Computing and Computer-Assisted Intervention",
        "volume": "13",
        "pages": "607-614",
        "year": "2010",
    },
    "kspace_joint_sparsity": {
        "author": "Zhu, Y. and Wu, Y. and Wu, E. X. and Ying, L. and Liang, D.",
        "title": "Direct diffusion tensor estimation using joint sparsity constraint without image reconstruction",
    },
    "nipype": {
        "author": "Gorgolewski, K. and Burns, C. D. and Madison, C. and Clark, D. and Halchenko, Y. O. and "
        "Waskom, M. L. and Ghosh, S. S.",
        "title": "Nipype: a flexible, lightweight and extensible neuroimaging data processing framework in Python",
        "journal": "Frontiers in Neuroinformatics",
        "volume": "5",
        "pages": "13",
        "year": "2011",
        "doi": "10.3389/fninf.2011.00013",
    },
    "reversed_gradients": {
        "author": "Andersson, J. L. R. and Skare, S. and Ashburner, J.",
        "title": "How to correct susceptibility distortions in spin-echo echo-planar images: application to diffusion "
        "tensor imaging",
        "journal": "NeuroImage",
        "volume": "20",
        "pages": "870-888",
        "year": "2003",
    },
    "mrtrix3": {
        "author": "Tournier, J.-D. and Smith, R. and Raffelt, D. and Tabbara, R. and Dhollander, T. and "
        "Pietsch, M. and Christiaens, D. and Jeurissen, B. and Yeh, C.-H. and Connelly, A.",
        "title": "MRtrix3: a fast, flexible and open software framework for medical image processing and visualisation",
        "journal": "NeuroImage",
        "volume": "202",
        "pages": "116137",
        "year": "2019",
        "doi": "10.1016/j.neuroimage.2019.116137",
    },
}


def as_bibtex(keys: Iterable[str]) -> str:
    """Return a BibTeX file of some references."""
    entries = []
    for key in keys:
        # A second pair of braces keeps the title's capitals.
        fields = {**REFERENCES[key], "title": f"{{{REFERENCES[key]['title']}}}"}
        lines = "".join(f"  {name} = {{{value}}},\n" for name, value in fields.items())
        kind = "article" if "journal" in fields else "inproceedings" if "booktitle" in fields else "misc"
        entries.append(f"@{kind}{{{key},\n{lines}}}\n")
    return "\n".join(entries)


def as_text(key: str) -> str:
    """Return a reference as a line of a bibliography."""
    fields = REFERENCES[key]
    text = f"{fields['author'].replace(' and ', '; ')} {fields['title']}."
    if "journal" in fields:
        text += " {journal} {volume}:{pages} ({year}).".format(**fields)
    if "booktitle" in fields:
        text += " {booktitle}, pp. {pages} ({year}).".format(**fields)
    return f"{text} doi:{fields['doi']}" if "doi" in fields else text
