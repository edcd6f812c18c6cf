from .convex.fixed_share import FixedShare as FixedShare
from .convex.fixed_share import WeightRule as WeightRule
from .convex.kalman import KalmanCorrection as KalmanCorrection
from .convex.mirror_descent import MirrorDescent as MirrorDescent
