"""The statistical thresholds: what each guards against, and where it came from.

A *judgement* was set by eye and not optimized. The scorecard in `benchmarks/` measures what the
judgements do together, so run it after changing one.
Tolerances for rounding, and sizes that only affect speed, stand beside their code.
"""

# What counts as noise. Wachter's limit is the largest canonical correlation of endless white
# noise. These margins on its angle were fitted so that finite white noise passes about once in a
# hundred records. The second shrinks with more features, as a Hankel matrix then repeats less.
EDGE_MARGIN = 1.02
HANKEL_MARGIN = 0.3

# The number of EOFs. Judgements: a few indices need none, and sqrt(samples) / 4 EOFs leave each
# of them many samples.
MOST_UNREDUCED_FEATURES = 32
FEWEST_EOFS, MOST_EOFS = 4, 20
# Each single index beside a field adds an EOF, up to this many times the rule's number. With five
# for the rule, 14 in all kept the skill of nine indices, and 25 lost it.
MOST_EOFS_WITH_INDICES = 3
# A tree of local EOFs keeps the directions with over this share of the last EOF's variance, up to a
# width. So many more EOFs may go to the seasons and the trend. Where it has discarded more than the
# last share, the series are read again: at 0.35 eigenvalues were off by 0.36 standard errors.
KEPT_IN_A_TREE, WIDEST_TREE, EOFS_OF_A_BASELINE, MOST_DISCARDED = 0.08, 128, 4, 0.15
LEFT_OF_A_DIRECTION = 0.05  # of its variance, once the baseline is off; a judgement
# What lies outside the EOFs is red noise that keeps at most this from step to step; a judgement.
MOST_PERSISTENCE = 0.99
# With gaps, an EOF's amplitude is missing if less than this share of it can be told from the
# others. Its noise is then ten times the usual; a judgement.
LEAST_SEEN_OF_AN_EOF = 0.1

# Forecasts do not draw on directions with less than this share of the leading one's variance. That
# cut the error of two real sets of redundant indices to 0.13 and 0.30, and left four others alone.
FAINT_DIRECTION = 1e-3

# The rank. What each parameter must gain, in n log det of the one-step error covariance.
# Akaike's 2 overfits here, as the ranks were themselves fitted to the record.
PARAMETER_COST = 3.0
# What each feature must gain before a rank with a growing mode is taken; a judgement.
GROWTH_COST = 10.0
# What each entry of the dual must gain for a rank that noise could give; a judgement.
OVERFITTING_COST = 1 / 3
# How far from the count above noise ranks are tried. A damped oscillation hides one direction in
# the noise, so a few more are tried, but not for fields: there they split modes.
RANKS_ABOVE_THE_EDGE, RANKS_BELOW_THE_EDGE = 4, 8
FEW_FEATURES = 4

# The delays. The rule of thumb has 0.5 sqrt(n) p^(1/4) entries in the observable, which keeps it
# far below n; or six samples of each feature of a field, within n / 12. All judgements.
ENTRIES_PER_ROOT_OF_SAMPLES = 0.5
SAMPLES_IN_A_FIELDS_WINDOW, SAMPLES_PER_ENTRY_OF_A_FIELD = 6, 12
# One feature needs a delay to show an oscillation, and gets it from this many samples.
SAMPLES_FOR_ONE_DELAY = 20
# No window that is tried has more entries than n over this, lest the dual fit the noise.
SAMPLES_PER_ENTRY_TRIED = 8
# Each run loses about twice the delays, so this keeps two thirds of the windows.
RUN_LENGTHS_PER_DELAY = 6
# What another window must gain over the rule's, in the rank's score. It is as for GROWTH_COST.
LEAST_WINDOW_GAIN = 10.0
# What twice the delays must gain for each sample: 1% of the error variance; a judgement.
COST_OF_DOUBLING = 0.01
# A spectral line needs a mode of its own if it holds this share of the variance, and has this many
# times the median power beside it. Noise reaches about 15 times; the tide's O1 holds 0.4%.
NOTABLE_LINE, SHARP_LINE = 0.002, 25.0
# Its mode decays by at most this share of its frequency. To judge what holes cost, a record with
# several lines is taken to need this many times the rule's window. Both are judgements.
DAMPING_OF_A_LINE, WINDOWS_FOR_LINES = 0.25, 4
# With several features, that mode must also lie within this share of the line's frequency.
PLACE_OF_A_LINE = 0.01
PULL_OF_A_LINE = 0.05  # of the distance to the next line; a judgement

# Cross-validation, from a trial on single series. Windows from half to eight times the rule's are
# tried, with these many ranks and folds. The gain is in the mean log of the square error: records
# with blended periods gained 0.11 to 0.43, and 120 simulated waves and red series at most 0.074.
SHORTEST_VALIDATED, LONGEST_VALIDATED = 0.5, 8
RANKS_VALIDATED, FOLDS = 8, 6
COST_OF_A_RANK, LEAST_FORECAST_GAIN = 0.004, 0.08
# Holes are not left as gaps if they cost this share of the windows; a judgement.
WINDOWS_LOST = 0.25
# Short gaps are holes only if every lag has this share of the pairs that random holes would leave.
# Weekends leave 0.84, and four months of each year 0.75.
LEAST_PAIR_COVERAGE = 0.8
# They are imputed if the record changes by less than this many pairwise errors from step to step.
# At about 1, bridging 2% of a well's heads cut the variance that rain explains from 0.87 to 0.56.
PAIRWISE_ERRORS_IN_A_STEP = 7.0
# Features are imputed by regression on each other only if each has this share of the rows. EM
# converges too slowly for a shorter one: twelve such stations split their annual cycle in two.
LEAST_REGRESSED_SHARE = 0.3
# A factor counts as measured in a row that shows this share of what a complete row would. No more
# factors are fitted than the second, as each round takes their square. Both are judgements.
LEAST_SEEN_OF_A_FACTOR, MOST_FACTORS = 0.5, 30
# A factor must stand this many times as far above the noise as noise alone would. In networks of
# stations with one true factor, the others reached 1.3 times.
FACTOR_MARGIN = 2.0
# Pairwise sums are doubtful from the first canonical correlation of past and future, and unfit from
# the second. In 17 trials, all above 1.1 lost modes, and spreads grew beyond the record's from 4.
DOUBTFUL_CORRELATION, UNFIT_CORRELATION = 1.1, 2.0
# A field's cells fall into eras if this share of their pairs never meets; a judgement.
MOST_DISJOINT_PAIRS = 0.02
# Seasonal dynamics are imputed in this many seasons for each harmonic. With half as many, 40% of
# holes cost the harmonic an eighth of its amplitude.
SEASONS_OF_A_HARMONIC = 12

# Smoothed records, from a trial on 56 real series in which these named the four that were smoothed,
# and no other. A running mean must gain 2 ln n in Whittle's deviance, and this for each row. Its
# autoregression has a lag for so many rows.
RUNNING_MEAN_GAIN, ROWS_PER_LAG_OF_A_MEAN = 0.05, 100
# The periodogram near such a mean's zeros has a fourteenth of the power of their flanks, and some
# more under later noise. A spectrum that falls as the sixth power of frequency has 0.4.
DEPTH_OF_A_ZERO = 0.35
# After a low-pass filter, the spectrum falls by this factor within an octave.
LOW_PASS_DROP = 1e5
# After a band-pass filter, the longest periods have less than this share of the highest power.
BAND_PASS_DROP = 0.01
# What smoothing leaves below this share of the largest variance only tells of the filter.
STOP_BAND = 1e-3

# Error bars. Fewer blocks give the jackknife's variance under three degrees of freedom.
FEWEST_BLOCKS = 4
# Shorter blocks are too alike to show the true scatter. The scorecard checks the coverage.
DECAY_TIMES_IN_A_BLOCK = 1.5
# A simulated model is itself an estimate. Student's t with this freedom allows for that, and the
# scatter is read off the quantile that leaves this share outside, as a few replicates are wild.
# Both are checked by the scorecard's coverage.
SIMULATED_FREEDOM = 15
OUTER_SHARE = 0.2
# The confidence at which a mode counts as truly growing. It is high, as such a forecast explodes.
SURE_OF_GROWTH = 0.99
# A sum of autocovariances that is cut short can be too small, so it keeps this share of its lag 0.
LEAST_SANDWICH = 0.02
# In a scan, a mode persists if its eigenvalue moves by less than the first, and by less than the
# second times its distance from 1, as does its damping. Judgements.
PERSISTENT_MOVE, PERSISTENT_SHARE = 0.015, 0.1

# Across a wide gap, the modes must match the record's autocovariance within this share of its
# variance, or give no memory. It is a judgement: some times the sampling error of a long record.
TRACED_ERROR = 0.1

# Seasonal dynamics. A season is unobserved where the variance of the fitted harmonics is this
# many times its mean: twice the usual standard error.
MOST_LEVERAGE = 4.0
# A mode may grow within a season, but not by this factor. Sound fits to real and simulated records
# stayed below 5, and those whose filter ran away reached 28 or more. The filter of such a fit takes
# its state as wrong by the second, a share of its variance: 0.001 filled gaps worse, 0.1 alike.
LARGEST_SWELL, SEASONAL_MISFIT = 10.0, 0.01
# Harmonics can dip below zero where a variance cannot, so it keeps this share of its annual mean.
LEAST_SEASONAL_NOISE = 0.05
# The Riccati iteration gives up once the further past would explain this share of an innovation.
# No process then has both these modes and the record's variance.
MOST_EXPLAINED_INNOVATION = 0.9

# The smoother; judgements. A mode that keeps less than this from step to step is hardly traced
# back by a step, which would magnify its errors.
LEAST_TRACED_MODULUS = 0.3
# Patterns tell modes apart only in directions that have this share of the largest singular value.
DISTINCT_PATTERNS = 0.1
# Modes that are not orthogonal inflate that value, so it counts as at most this. On Kaplan's field,
# the cap took the error of a mode's part from 65% to 17%.
LARGEST_DISTINCT_GAIN = 2.0
# Modes cancel if the part of some has this many times the record's variance; a judgement.
CANCELLING_PART = 1.1
# A signal has run away if it is this many times larger than any value that was seen.
RUNAWAY = 10.0

# Forcing; judgements. More inputs than this are a field.
MOST_INPUTS = 32
# An input is a copy if the others, or the data, explain this share of its variance.
COPIED_SHARE = 0.9999
# An input is a pure cycle or curve if its own later values leave no more than this share of it.
LEAST_NOVELTY = 1e-9
# What a longer window must gain in the output error, and what each doubling adds to that. With
# none, most records with only a quick response took longer windows; at 4, a third of slow stores
# were missed.
LEAST_RESPONSE_GAIN, RESPONSE_COST_OF_DOUBLING = 1.0, 1.0
# A forced record may follow its forcing for long. Only a mode that lasts this share is a trend.
LONGEST_FORCED_MEMORY = 0.3
# An input lasts, and is no weather, if it has this correlation over the slowest mode's decay time.
# That is judged on its first values, over so many decay times.
LASTING_INPUT, MEMORIES_IN_A_START = 0.5, 10

# Seasons and trend, from a trial on 42 real records. A harmonic or a straight line must hold this
# share of what is left, and a curve the third. The study `defaults` measures the false alarms.
NEEDED_HARMONIC, NEEDED_LINE, DOMINANT_TREND, MOST_HARMONICS = 0.002, 0.02, 0.2, 8
# A term with this share of a component is needed whatever it gains. A line has that much of red
# noise that lasts for ten decay times in under 1% of records.
SURE_TREND = 0.7
# They are tested beside an autoregression with a lag for so many rows, up to the second.
ROWS_PER_WHITENING_LAG, MOST_WHITENING_LAGS = 30, 24
# A line must gain ln n, but at least this: with 4.8, 12% of red records of 120 steps lost one.
LEAST_GAIN = 6.0
# The test takes this share of the variance as white, as pure oscillations leave it no noise.
WHITENING_FLOOR = 1e-3
# Nothing is removed that would leave less than this share: a pure cycle or curve is the dynamics.
LEAST_LEFT = 1e-6
# A record grows, and has no trend, if an exponential of so many e-foldings leaves less than a cubic
# by the second factor, or as little and holds the third share. Mauna Loa's CO₂ has one e-folding.
LEAST_E_FOLDINGS, GROWTH_GAIN, ONE_MODE_ALONE = 1.5, 1.5, 0.99
# A cell's trend runs on beyond its own span if the record does so by at most this share of it.
TREND_RUNS_ON = 0.1
# Harmonics give no baseline across this share of the year without any value; a judgement.
LONGEST_UNSEEN_SEASON = 1 / 6
# An update is refused if this share of the record lies beyond the trend's own, and the trend's
# error holds the second share of the variance. That lengthens a memory by about a fifth.
TREND_OUTRUN, STALE_TREND = 0.2, 0.1

# A forecast's spread allows for at most this share of the variance lost to the fitted baseline.
MOST_LOST_VARIANCE = 0.5

# A spectral line must have this many times the power beside it: three standard deviations.
CLEAR_LINE = 9.0
# A cell counts as constant if more of its values than this are alone in their season.
MOST_LONE_VALUES = 0.25

# Warnings; all judgements. The share of variance from which a mode matters.
NOTABLE_MODE = 0.05
# With fewer samples for each entry of the dual, it fits the noise and the bias returns.
SAMPLES_PER_DUAL_ENTRY = 5
# A mode cannot be told from a trend if it lasts over this share of the record, goes through fewer
# cycles than this within it, and holds the most variance or this share of the modes'. The advice
# stops at a degree beyond which a polynomial removes the memory itself.
LONGEST_MEMORY, FEWEST_CYCLES, LEADING_MODE, HIGHEST_DEGREE = 0.1, 1.5, 0.3, 5
# A record of at least this many years, but of less than two, holds one seasonal cycle.
ABOUT_A_YEAR = 0.75
# A mode is a sharp line if it surely takes this many cycles to decay.
CYCLES_OF_A_LINE = 4
# Any other needs this share of the variance to count as an oscillation.
LEAST_OSCILLATION = 0.001
# Lasting cycles set the memory if they hold this share s of the signal. Whatever the rest does,
# the autocorrelation then falls to 1 - 2s within half a period, which is about 1/e.
CYCLES_SET_THE_MEMORY = 1 / 3
# What each harmonic of a seasonal operator needs: samples for each mode, and in all.
SAMPLES_PER_PARAMETER, SAMPLES_PER_HARMONIC = 12, 40


# The residual check. These come from a trial on 151 real records, and the study `checks` measures
# their false alarms. A peak must have this height over white innovations and over its flanks, and
# less than this chance. At 0.05, a tenth of all red series without noise had one.
LEAST_PEAK, FALSE_PEAKS = 3.0, 0.01
# It matters if it holds this share of the record's variance, or has this height.
NOTABLE_PEAK, TOWERING_PEAK = 0.05, 30.0
# It is known if a mode with this share of the variance lies within this share of its frequency.
KNOWN_MODE, NEAR_A_MODE = 0.01, 0.1
# A fit at a coarser step has this many steps in its period, but leaves the record this many steps.
STEPS_IN_A_PERIOD, FEWEST_AVERAGED_STEPS = 8, 48

# The vote, tuned on 31 real records and tried on 12 others. Its longer window ends where the
# autocovariance has fallen to this share of its lag 1. Then come its rows and its ranks.
FORGOTTEN, FEWEST_VOTING_ROWS, HIGHEST_VOTING_RANK = 0.15, 300, 6
# A pair votes if it holds this share. So many periods must lie within this factor of one of them.
VOTING_SHARE, FEWEST_VOTES, NEIGHBOURS = 0.04, 3, 1.35

# Spikes lie this many times further from a running median of so many steps than any other value,
# and are at most this share of the values. They matter if they hold this share of the variance.
# Of 86 real series, rain and rivers among them, that flagged only one that has fill values.
SPIKE_JUMP, MEDIAN_STEPS, MOST_SPIKES, NOTABLE_SPIKES = 2.5, 7, 0.02, 0.05
# The tail of the other distances must give such a jump less than this chance. Without that, 7% of
# lognormal series had a spike.
CHANCE_OF_A_JUMP = 0.002
# In new data, a spike is also at least this many standard deviations; a judgement.
LEAST_SPIKE = 5.0

# Ensembles; judgements. Members' own means, or their common course, must have less than this
# chance, and hold this share of the variance. The means must also have this many times the power
# of the slowest curves, which red noise of any memory does not give.
CHANCE_IN_MEMBERS, NOTABLE_IN_MEMBERS, CLEAR_OFFSETS = 0.001, 0.05, 3.0

# A pattern gets a warning if less than this share of its variance lies within the EOFs.
LEAST_INSIDE = 0.5

# The linear inverse model; judgements. An oscillation that a lag aliases matters if it keeps this
# much over that lag, and negative variances in Q do if clipping makes this share of a variance.
LEAST_ALIASED_MODULUS, NOTABLE_CLIPPING = 0.1, 0.05

# Valid ranges; judgements. More distinct values outside a range are measurements, and not codes.
MOST_CODES = 16
# Values within this share of the range from a bound carry on across it.
NEAR_A_BOUND = 0.25
# A range that leaves fewer valid values than this for each one outside is stale.
HARDLY_ANY_VALID = 0.02
# Masking more than this share of a variable gets a warning.
MUCH_MASKED = 0.03

# Undeclared fill values. Distances are in ranges of all the other values. A repeated value is
# masked from the first on: -9.99 lies 0.8 ranges below the Darwin index. A single value may be a
# true extreme, and is masked from the second on, unless it is a usual code.
CLEAR_OF_THE_REST, FAR_FROM_THE_REST = 0.5, 10.0
# A value that is not far off must occur this often, as a storm may fill a few running sums.
FEWEST_REPEATS = 4
# It must also lie this many times further off than the last ten other values spread, which spares
# heavy tails such as rain's.
TAIL_SPREADS, VALUES_IN_A_TAIL = 3.0, 10
# How many different fill values are looked for at either end.
MOST_FILL_VALUES = 3
# Zeros are data if they are over this share of the values. A step of zeros in so many cells is none
# if the cells otherwise stay this many standard deviations from 0. All are judgements.
MOST_ZEROS, FEWEST_BLANK_CELLS, CLEAR_OF_ZERO = 0.3, 4, 0.5


# Values are on a coarser step if this share of them follows at about one spacing. Of values that
# are missing at random, at most half do.
REGULAR_SPACING = 0.7
