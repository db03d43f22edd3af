"""Every number by which the automatic fits decide something, with its reason."""

# Sampling, in entries for each unknown.
AMPLE = 8.0  # above this, only singular vectors lost in noise collapse onto a few large entries
THIN = 4.0  # below this, descent from a spectral start can end in a wrong minimum
SAFE = 2.0  # a rank that leaves this many cannot fit the data by chance
FEWEST = 1.2  # no method recovers a matrix from fewer

# A first fit on a sample of the rows.
SAMPLED_IN_A_COLUMN = 25  # entries for each component: a column's error is then 2 % of the noise's
SAMPLED_RANK = 16  # the least that it allows for
FEWEST_SAMPLED = 2**19  # entries. A fit to fewer would hardly be quicker.
MOST_SAMPLED = 1 / 8  # of the rows, so that a sample that shows no noise wastes little

# The pattern of the gaps, whose singular values lie between 0 and 1.
STRUCTURED = 2.0  # times the largest that random gaps would give
BOTTLENECK = 0.7  # above this, two groups of lines have most of their entries among themselves
COHERENT = 0.5  # the share of a component in one line, above which it may be that line's errors
LONE = 1e-6  # the share of a component in all other lines, below which they cannot place a gap
NEARLY_LONE = 0.01  # the same, for a fit that is not yet finished

# Exactness, relative to the data.
LOOSEST_EXACT = 1e-3  # a residual above this is noise, whatever the tolerance
ZERO_RESIDUAL = 1e3  # times the resolution: ALM's last residuals have a long tail

# Spectra.
SIGNAL = 1.05  # times the edge of the noise's spectrum, which a finite sample overshoots this much
CLEAR = 1.3  # times that edge, beyond which uneven sampling is no explanation either
GAP = 2.0  # the least ratio of neighbouring singular values that separates two kinds
BLOCK = 12  # singular values looked at together, since a pass with fewer is hardly cheaper
FLAT = 0.5  # of the data's size: a fit that leaves this much has found next to nothing

# Residuals, in robust standard deviations.
CLIP = 2.5  # a robust spectrum clips them here, which costs Gaussian noise 2 % of its variance
GROSS = 3.0  # beyond this, under a loss with no model of outliers, a residual counts as one
HEAVY_TAILS = 1.2  # their standard deviation, which is 1 if they are Gaussian

# Progress, as the share of the cost that a step must remove.
WINDOW = 4  # steps over which it is judged, since single steps are uneven
CLOSING_IN = 0.1  # on its way to an exact fit, a solve does better than this
WORTH_A_ROUND = 0.1  # of the residuals, which more components must remove to be near an exact fit
WORTH_A_ROBUST_ROUND = 0.02  # the same for their median, which a component moves less
SLOW = 100  # steps, which a plain fit needs only if some of its components began as noise
REGROWTH_ROUNDS = 10  # in which they are then found again, a few steps each
PATIENCE = 200  # steps, after which a plain fit counts as hard however many entries it has
FEW_ENTRIES = 10_000  # with no more, the digits that predictions do not need take no time

# Paths of penalties.
PATH_RATIO = 0.6  # between neighbours: one fit then starts the next within a few steps
PATH_STEPS, PATH_REDUCTION = 40, 0.05  # a fit on the way ends at this share of its first gradient
HELD_OUT = 0.1  # of the entries: enough to rank the penalties, and too few to shift the best

# The Bayes loop. Gains in the bound are in nats, for each entry unless they say otherwise.
ROUGH = 3e-3  # in a turn: the noise is then known well enough to judge components by
ROUGH_IF_FEW = 3e-4  # quiet data with few entries crosses plateaus on its way to a far better fit
FLAT_BOUND = 1e-6  # in a turn, over five windows: only cells that no entry informs still move
SETTLED = 3e-3  # a turn's change in the predictions, in standard deviations of the noise
FASTEST = 0.25  # the least share of that change still to come: slow modes hide behind fast ones
QUIET = 0.3  # the noise's variance over the fit's, below which components are sharply defined
TRIAL = 8  # turns in which new components must find their directions
HOPE = 200  # turns, within which a rival model must be on course to overtake
# A component is dropped when its mean holds less of its second moment than this. Noise alone can
# hold a quarter, at the edge of its spectrum. One that is still on trial gets more grace.
SUPPORT, SUPPORT_ON_TRIAL = 0.25, 0.1
NEARLY_ALL = 0.9  # of a block of components: if so many find support, there are probably more
WORTH_GROWING = 0.15  # of the error beside the noise, which a block of components must remove
STRAINED = 1.5  # expected error over noise, once a fit has used up a third of the entries
MOST_UNASKED = 100  # the rank to which a fit may grow with no bound: its time goes as the square
EVIDENT = 5.0  # in all: odds of 150 to 1, which chance seldom gives a needless parameter
WORTH_LEVELS = 0.002  # less would not move the error by a fifth of a per cent
WORTH_OUTLIERS = 0.02  # more than that, since the mixture makes a turn three times as long
SAME_NOISE = 1.05  # a ratio of variances, within which a rival explains as much
NOISELESS = 100  # times the loop's least variance, which thin sampling magnifies this much
WEAK = 0.5  # times the edge of the noise's spectrum. Shrunk noise lies near a quarter of it.
FIRST_SHARE = 0.1  # of outliers, which the first turn corrects
FIRST_NOISE = 0.3  # of the data's spread, at least, so that no entry is ruled out at once
UNLINKED = 0.1  # of the noise's variance: a smaller doubt about some cells is within their bars

# Repeated values, rows and columns.
TIED = 0.05  # the chance that two values are equal, above which the data is not continuous
COINCIDENCE = 7  # untied values, in all of which two lines agree by chance less than once in 1e9
FEWEST_DISTINCT = 10  # with fewer lines left, the copies are themselves the low rank

# Implicit feedback. A score is the mean logarithm of a hidden entry's place in its row's list.
FIRST_WEIGHT = 2.5  # the unobserved cells' total over the observed ones'; the best is 1 to 6
FIRST_STRENGTH = 0.01  # of a row's total weight, for values of size 1
FIRST_FACTOR = 0.5  # the length of a row of a random start, for such values
FIRST_RANK, RANK_RATIO, MOST_FOR_LISTS = 16, 4, 256  # time and memory grow faster than gains do
WEIGHT_RATIO, STRENGTH_RATIO = 2.0, 1.5  # between neighbours, whose scores differ by about 1 %
FIRST_TRUST, TRUST_RATIO = 1.0, 4.0  # of features, whose regression is at first shrunk by half
MOST_MOVES = 8  # of one setting at one rank
BETTER_PLACE = 0.002  # a gain in the score below this is noise
FEWEST_ASKED, MOST_ASKED = 20, 4000  # rows with a hidden entry
MOST_SEARCHED = 2_000_000  # entries, beyond which the search takes a sample of the rows
FINAL_GAIN = 0.015  # the last fit's tolerance; trials, which only need ranking, stop sooner
