"""Every constant that affects the default method's result, with its reason.

A name ends in its unit, unless the number is a count or a ratio. A prior is a typical value and a
spread: one standard deviation of the value's natural logarithm, unless the comment says otherwise.
Odds and costs are natural logarithms of probability ratios.

The stimulus comes from `traces.stimulus`, the samples left out around spikes from
`traces.spike_mask`, and the priors over cells from `traces.cell_prior`.
"""

import numpy as np

# Settings ----------------------------------------------------------------------------------------

WINDOW_S = 0.5  # This holds a step's edge and its baseline, and no pipette clogs faster.
# The samples left out around one spike would fill most of a shorter window.
SHORTEST_WINDOW_S = 0.05
LOWEST_RATE_HZ = 1e3  # Below this rate, the electrode and the soma charge within one sample.

# The kernel's basis ------------------------------------------------------------------------------

TAPS_BEFORE_S, LEAST_TAPS_BEFORE = 0.25e-3, 5  # A filtered current monitor trails the voltage.
TAPS_AFTER_S, LEAST_TAPS_AFTER = 0.55e-3, 7  # Delay, feed-through and ringing are over by then.
# The exponentials run from where the single samples end to the slowest membrane, a factor of about
# 1.8 apart.
FASTEST_EXPONENTIAL_S, SLOWEST_EXPONENTIAL_S, EXPONENTIALS = 0.12e-3, 0.1, 12
FASTEST_EXPONENTIAL_SAMPLES = 1.2  # A faster exponential would be just another single sample.
# A step response is read at more lags than there are exponentials, until the slowest is 95% over.
KNOTS_PER_EXPONENTIAL, LAST_KNOT_TIME_CONSTANTS = 1.5, 3
# This offset, in grid steps, avoids zero and half the rate, where a response is real.
FREQUENCY_OFFSET = 0.75
BASIS_ERROR = 5e-4  # The exponentials follow any passive response to within this share.
LARGEST_KERNEL_PART_OHMS = 3e8  # This ridge only stabilises what the stimulus does not determine.

# Windows -----------------------------------------------------------------------------------------

# This baseline before an edge shows the noise and its spectrum.
BASELINE_S, BASELINE_BLOCKS = 40e-3, 20
RESPONSE_S = 0.25  # The slowest membranes have mostly charged this long after an edge.
CLOSE_EDGES_S = 25e-3  # Closer edges have no baseline between them, and share a window.
MOST_EDGES_PER_WINDOW = 4  # More edges take more time, and show the electrode no better.
RECOVERY_S = 10e-3  # A spike is over within this time of its foot, and hides any edge until then.
# A cell counts as firing for `FIRING_LASTS_S` after a spike, and until the step that drove it ends.
# Its open channels then change the response from `FIRING_PASSIVE_S` on, and change the response's
# first moments by the share `FIRING_BLUR`.
FIRING_LASTS_S, FIRING_PASSIVE_S, FIRING_BLUR = 50e-3, 0.4e-3, 0.3
# Before a spike, channels change the response after this multiple of the spike's latency.
PASSIVE_RATIO = 2
SLOPE_S = 0.08e-3  # A slope over this time resolves a spike's foot, and is clear of the noise.
# Even a spike near depolarisation block gains this much slope and voltage.
UPSTROKE_V_PER_S, SPIKE_RISE_V = 8.0, 10e-3
SOONEST_SPIKE_S = 0.25e-3  # A spike takes at least this long from its foot to its steepest point.
MOST_RISES = 20  # The first spike after an edge is among this many steep stretches.
# Sodium channels open during this share of the time from an edge to a spike's foot, but for no
# longer than this time.
ACTIVATION_SHARE, ACTIVATION_S = 0.2, 3e-3

# Noise and spikes --------------------------------------------------------------------------------

QUIETEST_V = 1e-6  # No amplifier is quieter. This keeps noise-free simulations well-posed.
# A block of samples shares one weight, and is long enough to estimate their power.
BLOCK_S, LEAST_BLOCK = 0.6e-3, 12
WHITENING_S, LEAST_WHITENING_ORDER = 0.5e-3, 16  # The noise's model must span the rig's filter.
# A whitening filter serves this many windows, because the noise changes more slowly than the
# electrode.
WHITENING_LASTS = 10
MOST_REWEIGHTINGS = 6  # A window converges in three rounds, or in one if it resembles the last.
# A window has converged when a round gains less than the first share of the noise's power, and its
# edges keep the second share of the full weight.
SETTLED_SHARE, HEARD_SHARE = 0.1, 0.2
# Gaussian noise hardly ever exceeds this multiple of its usual power in a block.
TOLERATED_POWER = 2.5
DISTURBANCE_LASTS_S = 1.5e-3  # After a synaptic event, the weights recover with this time constant.
# Before an event, the weights fall this many times faster, because events rise quickly.
DISTURBANCE_ONSET_RATIO = 3
SPIKE_UPSTROKE_S = 0.5e-3  # Even a blunted spike rises by `SPIKE_HEIGHT_V` within this time.
SURE_SPIKE_S = 4e-3  # Even a broad spike has fallen again by then.
# If spikes leave less than this share of a window, the cell fires too fast to leave them out.
LEAST_UNMASKED_SHARE = 0.2
# This weight is not zero, so that an edge that is mistaken for a spike can still be fitted.
SUSPECTED_SPIKE_WEIGHT = 1e-3
LARGEST_ELECTRODE_OHMS = 500e6  # A rise that this resistance could not cause is surely a spike.
# Spikes go this many times further up than down, unlike an electrode's transients.
SPIKE_LOPSIDEDNESS = 2
MEMORY_S = 0.6  # The slowest exponential has forgotten any current older than this.
UNKNOWN_PAST_S = 1e-3  # The current before a sweep or a gap acts on the electrode for this long.
LEAST_BLOCKS = 10  # A window with fewer usable blocks cannot estimate its own noise.
# A current that changes within a block by less than this, and by less than this share of its range,
# shows only the cell.
LEAST_MOVE_A, LEAST_MOVE_SHARE = 0.5e-12, 0.01
SPREAD_STRIDE = 4  # Every fourth sample is enough to measure a current's spread.
# Between a step's edges, every block changes by less than this share of the mean change.
STILL_SHARE = 0.05

# A recorded current ------------------------------------------------------------------------------

# The first two values are limits on the correlation of a current's successive changes. Below the
# first, no filter has smoothed the current. Within the second range, a step's rise spans enough
# samples to give the monitor's corner frequency with the relative error that follows.
SHARP_CURRENT, TELLING_SMOOTHNESS, MONITOR_CORNER_ERROR = 0.15, (0.55, 0.98), 0.2

# Screening ---------------------------------------------------------------------------------------

# Linearity and the monitor's filter are properties of the rig, so this many sweeps and windows are
# enough to check them.
CHECKED_SWEEPS, CHECKED_WINDOWS = 16, 8
# One probe is within the electrode's response, one is just after it, and two show the cell.
PROBES_S = (0.3e-3, 1e-3, 4e-3, 10e-3)
LEAST_RESPONSE_OHMS = 2e6  # Even the largest cells charge further than this within 10 ms.
# This many standard errors ensure that none of thousands of sweeps fails by chance.
BEYOND_NOISE = 4.0
BEYOND_CHANCE = 5.0  # A chi square needs more standard errors, because its upper tail is longer.
CLEAR_ERRORS = 2  # This many standard errors are enough where a mistake costs little.
WOULD_SHOW_RATIO = 2  # A sweep would show the usual response if that is this many times its noise.
# A response that may be pickup common to both channels needs this many standard errors.
BEYOND_DOUBT = 20.0
PAUSE_SHARE = 0.1  # A current with this share of the usual spread is a pause in the stimulus.
USUAL_RESPONSE_OHMS = 12e6  # Most cells charge further within 4 ms, so less noise would show them.
DROOP_SHARE = 0.03  # A bare resistor's response may droop by this share, but a cell's does not.
# An amplifier's gains differ by a factor of two or more, and a cell's responses by less. The second
# value is a margin in standard errors.
GAIN_RANGE, GAIN_ERRORS = 1.7, 3.0
CELL_VARIATION = 0.07  # A cell's first milliseconds commonly differ between steps by this share.
SUSPECT_GAIN = 1.2  # The cell itself does not cause three times that variation.
SUSPECT_SHARE = 0.25  # With more odd sweeps than this, the usual response is in doubt as well.
FEWEST_COMPARED = 3  # With only two sweeps, it is not clear which is the odd one.
# The commands count as shifted if the stored order's chi square exceeds the first value plus the
# second value times the shifted order's chi square. No single sweep adds more than the first value.
SHIFT_EVIDENCE, SHIFT_RATIO = 20.0, 3.0

# Combining windows -------------------------------------------------------------------------------

# A window beyond this multiple of the usual chi square gets less weight.
TOLERATED_DISAGREEMENT = 3.0
COMBINING_ROUNDS = 4  # More rounds of reweighting cost time, and change the weights little.
FIRST_COMBINED = 40  # This many windows give the rough kernel that scales the cell's changes.
MOST_COMBINED = 600  # More windows would cost memory without improving the estimate.
# One window's step response may differ from the others' by these shares. The first applies late, as
# the cell's conductances change. The second applies early, as the electrode changes in ways other
# than its resistance.
CELL_VARIES, ELECTRODE_VARIES = 0.3, 0.02
# Windows share a kernel while the logarithm of their resistance stays within this width, over which
# a kernel is linear in the resistance to half a percent. Seven levels span a threefold change.
LEVEL_WIDTH, MOST_LEVELS = 0.18, 7
LEAST_DRIFT = 0.03  # A smaller relative drift is not worth removing from a level's windows.

# Features of the step response, which only start the fit and scale its discrepancy ---------------

EARLY_S = 1e-3  # The electrode has settled by then.
# During the slope's span only the cell charges, and by `LATE_S` it is near its plateau.
SLOPE_FROM_S, SLOPE_TO_S, LATE_S = 2e-3, 4e-3, 20e-3
ONSET_SHARE = 0.05  # A Bessel filter's rise is clear from this share of the early response on.
ANTICIPATING_SHARE = 0.003  # A larger share before the current's sample is not a rounding error.
SETTLED_S = 0.4e-3  # A patch pipette has mostly settled, so what follows is counted as cell.
RESOLVED_SHARE = 0.2  # If the errors exceed this share of the early response, it shows no features.
UNSEEN_SHARE = 0.05  # The response counts as unknown from where its error reaches this share of it.
# The response is then extrapolated with its slope since this share of the root of that time.
CONTINUED_FROM = 0.85
FLAT_SHARE = 0.05  # A response that grows by less after the electrode's part may have no cell.
# These values replace features that cannot be measured.
TYPICAL_EARLY_OHMS, TYPICAL_CELL_F = 30e6, 100e-12
# A response that is flatter than this capacitance would give may contain no cell.
LARGEST_CELL_F = 2e-9
# A fit starts with at least this share of the largest cell's slope, so that even a flat response
# starts with a finite cell.
LEAST_SLOPE_SHARE = 0.2

# Model discrepancy: what no circuit describes -----------------------------------------------------

# These are the durations of ringing at the onset, of glitches of single samples, and of a smooth
# error while the electrode settles. The fourth is the time by which the cell's voltage-gated
# currents set in.
RINGING_S, GLITCH_S, SETTLING_S, ACTIVE_CURRENTS_S = 0.06e-3, 0.15e-3, 0.2e-3, 4e-3
# The discrepancies' sizes are shares of the response. They start large, so that the fit can move
# freely at first. The smallest sizes do not shrink with the recording's length, so that more data
# cannot force another circuit.
FIRST_DISCREPANCY = (0.02, 0.002, 0.1, 0.005, 0.1)
LEAST_DISCREPANCY = (5e-3, 2e-4, 3e-2, 1e-3, 1e-2)
LARGEST_VARIANCE_FACTOR = 100  # A round changes a size at most tenfold, to avoid overshooting.
RINGING_TURNS = 3  # Ringing oscillates this many times faster than it fades.
SETTLING_WITH_RINGING = 0.3  # A rig that rings also settles oddly, by this share of the ringing.
ACTIVE_EXPONENT = 2.0  # A gate opens in proportion to time, and the voltage integrates its current.
# A recorded current's aliases cause a ripple near half the sampling rate. It extends this many
# samples to either side of an edge, in a band of this width in radians per sample.
ALIASING_SAMPLES, ALIASED_BAND = 4.0, 0.5

# Priors: the acquisition chain -------------------------------------------------------------------

# The filter is set to about a third of the sampling rate, but seldom above 10 kHz.
FILTER_SHARE_OF_RATE, HIGHEST_USUAL_FILTER_HZ, FILTER_SPREAD = 0.32, 10e3, 0.4
GIVEN_FILTER_SPREAD = 0.07  # Analogue filters meet their nominal corner to about this share.
OPEN_FILTER_SHARE_OF_RATE = 1.0  # A filter that leaves a current's edges sharp is about this wide.
# The scale is log2(poles / 4). Most filters have four poles, and some have two or eight.
FILTER_POLES = (0.3, 0.45)
# This prior is not logarithmic. Converters and the command's own filter take some tens of
# microseconds, and the two channels may be clocked a fraction of a sample apart. The spreads of
# delays are given as seconds plus samples.
DELAY_S, DELAY_SPREAD = 22e-6, (15e-6, 0.02)
# An unusual rig may have any delay that the kernel's single samples can hold, and any filter.
ANY_DELAY_SPREAD, ANY_FILTER_SPREAD = (1e-4, 0.7), 1.2
# A command that was aligned is timed by the response's start, with this precision.
ALIGNED_DELAY_SPREAD = (40e-6, 0.5)
# About one rig in eight has a sharp electrode, ringing or an odd filter.
ODDS_OF_UNUSUAL_RIG = -2.0
# Only simulations have no filter. This is tried only if the response starts abruptly.
ODDS_OF_NO_FILTER = -1.0
NO_FILTER_RATES = 1e3  # A corner at this multiple of the sampling rate represents no filter.
# This spread, which is not logarithmic, suits two channels of one converter or a simulation.
IN_STEP_SPREAD_SAMPLES = 0.02
# A monitor with its own filter is usually the slower channel, and may be sampled at another time.
MONITOR_SLOWNESS, MONITOR_DELAY_SPREAD_SAMPLES = (1.8, 0.45), 0.15
# The noise is a picoampere or two, and a stimulus changes by about ten per sample.
MONITOR_NOISE = (0.02, 2.0)
UNFILTERED_NOISE_SHARE = 0.01  # The converter adds this share of the noise after the filter.
ALIASES = 4  # Behind any filter, more aliases on either side would add under 1% to one sample.
ODDS_OF_OTHER_FILTER = -0.7  # A third of recorded currents have a filter of their own.

# Priors: the amplifier ---------------------------------------------------------------------------

# This prior is not logarithmic. Current leads reach 0.2 ms, and a MultiClamp 700B has 0.174 ms.
LEAD_S = (0.11e-3, 0.045e-3)
ODDS_OF_LEAD = -0.7  # Other amplifiers and ranges have almost no current lead.
# A given current lead is trusted to within this time, combined with this share of its value.
GIVEN_LEAD_SPREAD_S, GIVEN_LEAD_ERROR = 3e-6, 0.05
# The bridge is set to this share of the pipette's resistance, because people stop short of balance.
BRIDGE_SHARE = (0.85, 0.25)
ODDS_OF_BRIDGE = -0.4  # The bridge is on in a little under half of all recordings.
# These priors are not logarithmic. They describe a bridge that is far from balance, on an ordinary
# rig and on an unusual rig. The second is so wide that no setting is favoured.
FREE_BRIDGES_OHMS, ODDS_OF_FREE_BRIDGE = ((10e6, 15e6), (20e6, 60e6)), (-2.4, 1.5)
GIVEN_BRIDGE_SPREAD, ODDS_OF_ANOTHER_BRIDGE = 0.03, -3.0  # A stated setting is mostly right.
NEUTRALISED_F = (2e-12, 0.9)  # This spans from none to most of a pipette's capacitance.
# The neutralisation's amplifier has a bandwidth of tens of kilohertz. An unusual one may ring.
LOOP_LAG_S, ANY_LOOP_LAG_S, ANY_LOOP_RESONANCE = (4.5e-6, 0.4), (6e-6, 0.7), (0.7, 0.6)

# Priors: the electrode ---------------------------------------------------------------------------

RESISTANCE_OHMS = (16.5e6, 0.52)  # Whole-cell access resistances range from about 6 to 50 MOhm.
# This default relative error covers a membrane test's error and some drift.
GIVEN_RESISTANCE_ERROR = 0.15
CAPACITANCE_F = (3.6e-12, 0.62)  # Neutralisation leaves about this much of a pipette's 4 to 9 pF.
# These priors are for unusual rigs, which include sharp electrodes.
ANY_RESISTANCE_OHMS, ANY_CAPACITANCE_F = (30e6, 1.3), (3.3e-12, 1.0)
# On such rigs, the pipette's and the soma's capacitances scale with these powers of the resistance.
# Sharp electrodes are neutralised more strongly, and are used in large somata.
CAPACITANCE_BY_RESISTANCE, SOMA_BY_RESISTANCE = -0.4, 0.7
# No pipette has much more capacitance than these, on an ordinary rig and on an unusual rig, but a
# soma does. Beyond them the prior falls as a Gaussian in this power of the excess.
LARGEST_CAPACITANCES_F, EXCESS_CAPACITANCE_EXPONENT = (9e-12, 15e-12), 3
# The prior falls in the same way below this capacitance, which is that of a 10 um sphere. A smaller
# soma would be mistaken for a pipette.
SMALLEST_SOMA_F = 3e-12
# A second stage of the electrode always looks like a small soma, and subtracting part of the cell
# is the worse mistake. So the stage must be fast, and is accepted only on good evidence.
TIP_SHARE_LOGIT, TIP_TIME_S, ODDS_OF_TIP = (-0.3, 0.6), (0.22e-3, 0.3), -3.0
# A pipette that is deep in the bath has a few picofarads near its tip. This time constant applies
# at the typical resistance, and grows with the resistance.
WALL_SHARE_LOGIT, WALL_TIME_S, ODDS_OF_WALL = (0.2, 0.5), (24e-6, 0.4), -1.2
WALL_RESISTANCE_OHMS = (30e6, 0.6)  # Only a narrow tip has much resistance behind it.
# The bath and its reference electrode add a voltage drop outside the pipette's capacitance.
SERIES_SHARE_LOGIT, SERIES_TIME_S, ODDS_OF_SERIES = (-0.5, 0.7), (0.1e-3, 0.5), 0.0
# Another level may differ from the main level by these spreads. The first applies to the resistance
# and to a tip's share and time constant. The second applies to the capacitance, which clogging
# leaves alone.
LEVEL_RESISTANCE_SPREAD, LEVEL_CAPACITANCE_SPREAD = 0.5, 0.04
ODDS_OF_TURNED_BRIDGE = -2.0  # Pipettes clog more often than people rebalance within a file.

# The fit, and separating electrode from cell -----------------------------------------------------

# The discrepancies' sizes are updated after this many steps. Most fits take five such rounds.
STEPS_PER_ROUND, MOST_ROUNDS = 2, 14
LONGEST_STEP = 1.5  # No linearisation holds beyond this many standard deviations of the prior.
# The Levenberg-Marquardt damping, in units of the prior's precision, falls after a successful step.
# After a failed step it rises, at least to a value that shortens the next step.
DAMPING_FALL, DAMPING_RISE, LEAST_RAISED_DAMPING = 5, 10, 3.0
CONVERGED = 0.1  # This gain in log evidence per round changes a circuit's weight by only 10%.
# A fit is given up if this many more rounds like its last would still leave it this far behind.
PATIENCE, HOPELESS = 2, 7.0
# A fit's cell starts with the rise that the kernel shows between these times.
START_TIMES_S = (0.5e-3, 2e-3)
START_DIVISOR = 5  # A fit's pipette starts with at least the early response divided by this.
START_RIDGE = 1e-4  # Whatever a start leaves undetermined begins at the prior's mean.
# Further starts are given as factors on the corner, the capacitance and the bridge. They are needed
# because the filter and the pipette can mimic each other, which gives two optima. They are tried
# for the best few rigs that are within `WORTH_RESTARTING` of the best log evidence.
FAST_START, SLOW_START = (2.5, 0.25, 0.6), (0.7, 2.0, 1.6)
OTHER_STARTS, MOST_RESTARTED, WORTH_RESTARTING = (FAST_START, SLOW_START), 2, 12.0
# If the best fit needs this multiple of the smallest discrepancy, unusual rigs are started afresh.
POOR_FIT, UNUSUAL_STARTS = 4.0, (FAST_START, (5.0, 0.3, 1.0))
# The best rig is then also restarted with a filter far below the sampling rate.
NARROW_START = (0.2, 1.5, 1.0)
SHARP_RESPONSE_OHMS = 50e6  # A sharp electrode gives at least this early response.
# These limits apply to the cell's discrepancy, as a share of its response.
EXPLAINED_CELL, UNEXPLAINED_CELL = 0.1, 0.8
MOST_VARIATIONS = 3  # The best hypothesis is seldom more than this many changed parts away.
# Rigs within this log evidence of the best are tried with other cells.
CONTENDER, MOST_CONTENDERS = 3.5, 3
# A circuit with less weight changes the kernel too little to be worth computing.
LEAST_WEIGHT = 0.01
# No fit sees these two errors. The first is the amplifier's gain error, as a share of the
# resistance. The second allows for cells unlike any prior, as a share of what the cell adds while
# the electrode settles.
GAIN_ERROR, OVERLAP_ERROR = 0.007, 0.07
# A steady current of this size can hold a cell in depolarisation block. Its soma then has a few
# megaohms, and is as fast as the electrode.
DRIVING_A, BLOCK_ERROR_OHMS = 0.3e-9, 2.5e6
# Estimates within this share of the pipette's resistance are averaged, so that a tie between them
# cannot flip the result.
NEAR_SPLITS = 0.15
# The evidence is approximate, and favours simple circuits. For the error it is divided by this.
EVIDENCE_TEMPERATURE = 1.1
# The odds given for rare hypotheses apply to the error. For the estimate they are this much lower.
ODDS_OF_RARE = -3.6
# To contradict a given value, the data must gain this log evidence (55 to 1) without it.
CONTRADICTED = 4.0

# Tracking ----------------------------------------------------------------------------------------

LEAST_READING_ERROR = 0.002  # No real electrode is steadier than this share of its resistance.
SCALE_DIVISOR = 3  # Drift and jumps scale with at least the early response divided by this.
FEWEST_FOR_LINE = 5  # With fewer readings, a jump would bend most lines between neighbours.
FAINT_WINDOW = 15.0  # With this many times the usual error, a window has nothing to add.
# These rates of drift are tried, as shares of the resistance per square root of a second.
DRIFT_PACES = np.concatenate([[0.0], np.geomspace(1e-4, 0.3, 15)])
COST_OF_DRIFT = 3.0  # Most electrodes are steady, and averaging their windows gains precision.
FAST_DRIFT = 0.02  # Faster drift is increasingly unlikely, and jumps explain it better.
# Both are shares of the resistance. A change below the second counts as drift.
JUMP_SPREAD, LEAST_JUMP = 0.5, 0.08
# Between sweeps there is time to clear a pipette or turn a knob. Within one, a single window that
# stands out is more often a disturbance than two jumps.
COST_OF_JUMP_BETWEEN_SWEEPS, COST_OF_JUMP_WITHIN_SWEEP, COST_OF_OUTLIER = 3.0, 7.0, 4.0
# During a longer pause, the pipette drifts as between files and not at the fitted rate.
LONGEST_PAUSE_S = 10.0
# These two serve to locate a jump. A step in the voltage drop counts as this many samples, because
# it lasts through the electrode's response. Errors beyond this multiple of the median are treated
# as disturbances.
DROP_STEP_WEIGHT, CAUCHY_WIDTH = 4.0, 3.0
JUMP_FOOT_SHARE = 0.25  # That step is measured from this share of `EARLY_S` before the jump.
JUMP_TIE = 1  # Among the samples whose cost is this close to the minimum, the middle one is taken.
LONGEST_JUMP_SEARCH = 1 << 19  # This limit on the number of samples bounds the memory.

# Between files -----------------------------------------------------------------------------------

# While it is not observed, a pipette drifts by this share of its resistance per square root of a
# second. That is 12% in ten minutes. Labs commonly reject a cell whose access resistance changes by
# 20%.
DRIFT_BETWEEN_FILES = 0.005
# A sweep borrows its neighbours' estimate if its own error is this many times larger. Its current
# is then weak, so a neighbour's different filter does no harm.
OUTDONE_RATIO = 2.0
# Behind a bridge, only a brief transient shows the whole access resistance, and the estimate tends
# to be low. A membrane test may lie this many standard errors above it.
BRIDGED_ERRORS = 3.0
# A stated bridge that changes by less than this share of the resistance is not a jump.
LEAST_TURN = 0.02

# The electrode's kernels -------------------------------------------------------------------------

# A kernel is cut after this many time constants, when a ten-thousandth is left, but within these
# bounds.
KERNEL_TIME_CONSTANTS, SHORTEST_KERNEL_S, LONGEST_KERNEL_S = 9, 1.5e-3, 30e-3
FURTHEST_EXTRAPOLATION = 3.0  # A level's circuit may be scaled by up to this factor.

# Warnings and refusals ---------------------------------------------------------------------------

# Each limit on the resistance's error is a share of it or a number of ohms, whichever is larger. An
# estimate at the first limit says no more than the prior. An error at the second limit leaves
# millivolts in doubt at ordinary currents.
USELESS_ERROR, VAGUE_ERROR = (0.7, 20e6), (0.25, 4e6)
# Brette et al. (2008) ask for an electrode ten times as fast as the membrane. An electrode below
# the first bound is fast enough for any cell, and an electrode above the second blunts any spike.
SLOW_SHARE, SLOW_BOUNDS_S = 0.1, (0.4e-3, 1e-3)
# Once this share of the time constant is undone, the rest hardly blunts a spike.
WHOLLY_RESTORED_SHARE = 0.9
# The cell's own channels can cause a smaller nonlinearity.
NONLINEAR_SHARE, NONLINEAR_ERRORS = 0.08, 5.0

# Measuring a rig ---------------------------------------------------------------------------------

# This is the tolerance of a model cell's resistors and of the amplifier's gain.
MODEL_CELL_TOLERANCE = 0.02
# This prior is not logarithmic. It is wide, so that the recording decides.
ANY_LEAD_S = (0.1e-3, 0.15e-3)
# A rig file must be more precise than the priors. It needs the current lead to within this time,
# and the filter to within this share.
USEFUL_LEAD_ERROR_S, USEFUL_FILTER_ERROR = 25e-6, 0.3
# Above this corner a filter hardly affects the electrode's response, so any value will do.
OPEN_FILTER_HZ = 20e3
MEASURED_LEAD_ERROR = 0.1  # Resistors and model cells on one amplifier differ by this share.
