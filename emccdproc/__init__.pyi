from ._utils.warning import EMCCDWarning as EMCCDWarning
from .bias.plane import background_plane_subtract as background_plane_subtract
from .camera.model import EMCCDModel as EMCCDModel
from .camera.planning import ExposurePlan as ExposurePlan
from .camera.planning import plan_exposure as plan_exposure
from .camera.simulate import simulate_frames as simulate_frames
from .darks.fit import emccd_dark_fit as emccd_dark_fit
from .estimators.metrics import efficiency as efficiency
from .estimators.metrics import measured_efficiency as measured_efficiency
from .estimators.metrics import misfit as misfit
from .io.parser import open_frames as open_frames
from .io.parser import read_frames as read_frames
from .lucky.binary import contrast_curve as contrast_curve
from .lucky.binary import fit_binary as fit_binary
from .lucky.binary_fit import BinaryFit as BinaryFit
from .lucky.select import select_frames as select_frames
from .lucky.stack import lucky_stack as lucky_stack
from .plotting.diagnostics import plot_diagnostics as plot_diagnostics
from .products.bins import count_in_bins as count_in_bins
from .products.each_frame import count_each_frame as count_each_frame
from .products.frame_log import frame_log as frame_log
from .products.image import bayes_photon_count as bayes_photon_count
from .products.light_curve import light_curve as light_curve
from .products.region import region_level as region_level
from .products.tally import Tally as Tally

__version__: str
