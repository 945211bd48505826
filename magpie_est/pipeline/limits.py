"""Every number that the pipeline chooses by, and every size of its work, each with its reason.

The signal is what the mean frame, as a model of every frame, leaves above the noise. The excess is
what a fit leaves above the noise.
"""

# ---- Thresholds: each decides something about a scan.

# The comparison.
SIGNIFICANT = 3.0  # standard errors; chance gives as much once in 700 times
WORTH = 0.15  # of the excess; a richer model gains less than this by merely converging sooner
NEGLIGIBLE = 0.002  # of the signal; a gain of less changes an image by a few per cent at most
DEAR = 0.025  # of the signal; the least gain for a model that doubles the time of a fit
NOISE_ERROR = 0.02  # of the noise, which is known no better; the least excess that is believed
EXPLAINED = 0.05  # of the signal; a start that leaves less needs no rival
SOUND = 0.3  # of the signal; measured scans with a right image leave up to a quarter
LOST = 0.5  # of the signal; a fit that leaves more has found no image
LOW_COUNTS = 0.2  # of the mean frame's misfit; with more noise, the loss and a constraint matter
NOISY = 0.55  # of the mean frame's misfit; with more noise, an excess is lost in its uncertainty

# The detector and the frames.
SURE = 25.0  # photons; a pixel that should have seen so many and saw none is dead
HOT = 3.0  # times its neighbours; frames that are sampled finely enough have no sharper peak
DARK_FIELD = 0.3  # of the pixels; a dark area that is larger is the beam's own
PILED_UP = 5.0  # times the pixels at each level below it, for a top level that clips
BLANK = 1e-3  # of the median frame's counts; a frame with the inverse of it is absurd
UNLIKE = 0.25  # as a misfit with the usual frame, where 2 is nothing in common
APART = 4.0  # times its neighbours' misfit, for a frame that is at fault itself
FEW = 0.1  # of the frames; if more stand apart, the model is at fault and not they
FLICKER = 0.3  # of a frame's counts, as a jump that no overlapping neighbour shares
FEW_VALID = 0.3  # of the pixels; fewer suggest an inverted mask

# The beam and the geometry.
OFF_CENTRE = 0.05  # of the frame's size, for a beam or a probe; a fit corrects less by itself
COPY = 1e-4  # of the power; a probe mode with less of its own is a copy of the others
BRIGHT = 0.2  # of the mean frame's peak, for a pixel of the bright field
CLEAR_PUPIL = 0.55  # of the beats; a wrong turn, or a beam that is no lens, explains up to half
BEAM_HOLDS = 0.97, 1.3  # so much of the autocorrelation's power lies within so many radii
BLURRED = 0.6  # of the fitted beam's radius; a sharp detector shows all of it, or a little less
SMEAR = 0.5  # pixels over a crystal's depth; a tilt that smears its columns less is left alone
SNAP = 0.02  # a map that is this near to a swap or a mirror, about a degree, is taken for one
SKEWED = 0.3  # the skewness of a phase whose dense features tell it from its twin
ELECTRONS = 1.3e-11  # metres; this wavelength is an electron's at 9 kV, and a photon's at 95 keV
REGULAR = 0.05  # pixels rms off a lattice; any more, and the positions pin its period down
GRID = 5.0  # times the power of the frequencies around, for a peak of a raster's grid

# The verdict.
RIGHT = 0.15  # of the contrast; noise is measured and not guessed, so it needs no allowance
DOUBTFUL = 0.2  # of the contrast, as the stated error; the true one may then be 0.3, which shows
FAILED = 0.5  # likewise; half of what such an image shows is not there
ERROR_WEIGHTS = 1.1, 3.3, 0.6, 0.18, 1.8  # fitted to simulations: see `steps.verdict._parts`
MORE_PHYSICS = 0.45  # of the excess; a model that explains so much of it is missing from the fit
STATIC = 0.3  # of the misfit; if more is the same in every frame, the detector is suspect
LEAST_OVERLAP = 1.5  # frames that light a pixel; with fewer the phase is not unique

# ---- Sizes: each trades time against certainty, and decides nothing.

MIN_FRAMES = 16  # fewer give a trial nothing to go by
PATCH_FRAMES = 120, 256  # the least and the most in a trial: several beams across
PATCH_PIXELS = 2**18  # in all the frames of a trial, or of a sample
CROP_KEEPS = 0.92  # of the counts and of the signal, in the cropped frames of a trial
HELD_OUT = 0.1  # of the pixels
EPOCHS = 4  # of one stretch of a trial
PATIENCE = 10  # stretches, for a speckled beam, whose fit shows nothing until it suddenly does
MODES = 3  # enough for vibration along both axes
SCALE_STEP = 1.06  # between the scales that are tried
SIZE_STEP = 1.35  # between the thicknesses, or the point spreads, that are tried
SHAKE_STEP = 0.08  # the source size that is tried first, as its rms times the aperture
SLICES = 4, 12  # in a depth of focus, and at most
MOST_SCALE_STEPS = 8  # a factor of 1.6 either way
SPREADS = 0.05, 0.1, 0.17  # rms radii of the defocused beams that are tried, over the frame's size
SEARCH = 3.0, 8, 4, 10.0  # for lost positions: pixels rms, rounds, folds, and trust in a misfit
TURNS = 36  # tried by the direct fit in half a circle
DIRECT_FIT = 1024, 20, 512, 40  # frames, bins across the beam, voting and fitted frequencies
BLURS = 1.0, 2.5  # pixels, at which fine and coarse detail are compared
LARGEST_AREA = 512  # pixels across, of the image that is looked at
MAX_THREADS = 8  # more wait for each other
DEVICE_BATCHES = 16, 64  # the least and the most frames
FOLLOW_SECONDS = 0.2, 1.0  # between looks at a growing file, and between its pictures
