"""The Jacobian along the active face, for derivatives and for `check_nash`.

Let D be the derivative of the proximal map at `w - η v`. Its range is the face, and there
`D = (I + η S)⁻¹`, where S is the boundary's curvature times its multiplier: 0 for a polyhedron.
What matters on the face is `J + S`, and `D (I - D) / η + D J D = D (J + S) D` needs no inverse.
"""

from megjax._core.tree import Tree, divide, subtract
from megjax._linalg.jacobian import Map


def face_terms(face: Map, jacobian: Map, step: Tree, u: Tree) -> tuple[Tree, Tree]:
    """Returns `(I - D) u / η` and `J D u`, which D takes to `D S D u` and `D J D u`."""
    along_face = face(u)
    off_face = subtract(u, along_face)
    return divide(off_face, step), jacobian(along_face)
