from . import algebra as algebra, backends as backends, compile as compile, models as models
from .algebra import (
    Boson as Boson,
    BosonDissipaton as BosonDissipaton,
    Equation as Equation,
    Fermion as Fermion,
    FermionDissipaton as FermionDissipaton,
    Levels as Levels,
    Operator as Operator,
    Spin as Spin,
    Sum as Sum,
    Superoperator as Superoperator,
    anticommutator as anticommutator,
    apply as apply,
    as_operator as as_operator,
    commutator as commutator,
    dissipator as dissipator,
    drive as drive,
    exp as exp,
    rho as rho,
    t as t,
)
from .backends.circuits import (
    Program as Program,
    amplify as amplify,
    block_encoding as block_encoding,
    choose_step as choose_step,
    dilated_trotter as dilated_trotter,
    extrapolate as extrapolate,
    lcu_trotter as lcu_trotter,
    qite_trotter as qite_trotter,
    qsvt as qsvt,
    simulate as simulate,
    variational as variational,
)
from .backends.common.physical import UnphysicalWarning as UnphysicalWarning
from .backends.common.result import Result as Result
from .backends.mps import TrainState as TrainState
from .backends.sparse import HierarchyState as HierarchyState, sparse_matrix as sparse_matrix
from .compile import (
    BosonCode as BosonCode,
    Encoded as Encoded,
    FermionCode as FermionCode,
    PauliSum as PauliSum,
    compare_encodings as compare_encodings,
    encode as encode,
)
from .models import (
    BosonBath as BosonBath,
    Brownian as Brownian,
    CorrelatedBath as CorrelatedBath,
    Drude as Drude,
    FermionBath as FermionBath,
    Lorentzian as Lorentzian,
    Model as Model,
    Ohmic as Ohmic,
    RotatingWaveBath as RotatingWaveBath,
    SpectralDensity as SpectralDensity,
    SuperconductingLead as SuperconductingLead,
    embed as embed,
    units as units,
)
from .models.pseudomodes import PhysicalModel as PhysicalModel, physical_model as physical_model
from .resets import (
    ResetProgram as ResetProgram,
    reset_trotter as reset_trotter,
    to_circuit as to_circuit,
)
from .solving.correlations import correlation as correlation
from .solving.derivatives.cumulants import cumulants as cumulants
from .solving.derivatives.gradient import gradient as gradient
from .solving.dynamics import solve as solve
from .solving.maps import dynamical_map as dynamical_map
from .solving.spectra import (
    greens_function as greens_function,
    self_energy as self_energy,
    spectral_function as spectral_function,
    spectrum as spectrum,
)
from .solving.steady import SteadyState as SteadyState, steady_state as steady_state
from .sweeps import sweep as sweep
from .thermodynamics import absorbed_energy as absorbed_energy

__version__: str
