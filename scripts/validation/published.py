"""Numbers from Karl and Pörner, arXiv 1707.08460, section 7."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Published:
    successful: int
    intermediate: int
    rejected: int
    final_alpha: float
    final_rho: float
    inner: float | None


EXAMPLE1 = Published(13, 19, 8, 0.75**32, 100 * 5.0**8, 5.25)
EXAMPLE2 = {
    0.05: Published(15, 14, 7, 2.38e-5, 1e9, 2.9),
    0.1: Published(16, 13, 7, 2.38e-5, 1e9, 3.1),
    0.2: Published(18, 10, 7, 3.17e-5, 1e9, 3.0),
    1.0: Published(20, 6, 8, 5.6e-5, 1e10, 3.5),
}
EXAMPLE3 = Published(8, 25, 9, 0.1 * 0.75**33, 100 * 5.0**9, None)

# Example 1: the control's L2 error after each accepted step k = 1, 2, ..., plotted there at alpha = 0.75^k.
ERRORS = (
    *(0.513471, 0.42892, 0.362742, 0.307656, 0.25417, 0.213288, 0.177565, 0.146071),
    *(0.118333, 0.0941694, 0.0741063, 0.0582142, 0.0455876, 0.0379012, 0.0328758, 0.0285062),
    *(0.0247105, 0.0214174, 0.0185633, 0.0160896, 0.0139488, 0.0121002, 0.0105085, 0.00914636),
    *(0.00800296, 0.00704546, 0.00627259, 0.00568711, 0.00530463, 0.00509385, 0.00493278, 0.00485305),
)
