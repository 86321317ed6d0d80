"""Every number that shapes the default method's result, with its reason.

A name ends in its unit, unless the number is a count or a ratio. A prior is a typical value and a
spread: one standard deviation of the value's natural logarithm, unless the comment says otherwise.
Odds and costs are natural logarithms of probability ratios.

The stimulus comes from `traces.stimulus`, the mask over spikes from `traces.spike_mask`, and the
priors over cells from `traces.cell_prior`.
"""

import numpy as np

# Settings ----------------------------------------------------------------------------------------

WINDOW_S = 0.5  # Long enough to hold a step's edge and its baseline; no pipette clogs faster.
SHORTEST_WINDOW_S = 0.05  # Any shorter, and one spike's mask fills most of it.
LOWEST_RATE_HZ = 1e3  # Below this, one sample outlasts the electrode and the soma's charging.

# The kernel's basis ------------------------------------------------------------------------------

TAPS_BEFORE_S, LEAST_TAPS_BEFORE = 0.25e-3, 5  # A filtered current monitor trails the voltage.
TAPS_AFTER_S, LEAST_TAPS_AFTER = 0.55e-3, 7  # Delay, feed-through and ringing are over by then.
# From the fastest that the taps leave to the slowest membrane, a factor of about 1.8 apart.
FASTEST_EXPONENTIAL_S, SLOWEST_EXPONENTIAL_S, EXPONENTIALS = 0.12e-3, 0.1, 12
FASTEST_EXPONENTIAL_SAMPLES = 1.2  # Any faster, it is one more tap.
# A step response is read at more lags than there are exponentials, until the slowest is 95% over.
KNOTS_PER_EXPONENTIAL, LAST_KNOT_TIME_CONSTANTS = 1.5, 3
FREQUENCY_OFFSET = 0.75  # In steps. It avoids zero and half the rate, where a response is real.
BASIS_ERROR = 5e-4  # They follow any passive response to this share of it.
LARGEST_KERNEL_PART_OHMS = 3e8  # A ridge that only steadies what the stimulus does not show.

# Windows -----------------------------------------------------------------------------------------

BASELINE_S, BASELINE_BLOCKS = 40e-3, 20  # Before an edge. They show the noise and its spectrum.
RESPONSE_S = 0.25  # After an edge. The slowest membranes have mostly charged by then.
CLOSE_EDGES_S = 25e-3  # Closer edges have no baseline between them, and share a window.
MOST_EDGES_PER_WINDOW = 4  # More edges add time, and show the electrode no better.
RECOVERY_S = 10e-3  # A spike falls within this time of its foot, and an edge is lost in it.
# A cell is firing for so long after a spike, and until the step that drove it ends. Its open
# channels then change the response after the second time, and its first moments by this share.
FIRING_LASTS_S, FIRING_PASSIVE_S, FIRING_BLUR = 50e-3, 0.4e-3, 0.3
PASSIVE_RATIO = 2  # Before a spike, they change it after so many times that spike's latency.
SLOPE_S = 0.08e-3  # A slope over this time resolves a spike's foot, and is clear of the noise.
UPSTROKE_V_PER_S, SPIKE_RISE_V = 8.0, 10e-3  # Even a spike that is near block gains so much.
SOONEST_SPIKE_S = 0.25e-3  # A spike takes so long from its foot to its steepest point.
MOST_RISES = 20  # A first spike is among so many steep stretches that follow an edge.
# Sodium channels open during this share of the time from an edge to a spike's foot, or this time.
ACTIVATION_SHARE, ACTIVATION_S = 0.2, 3e-3

# Noise and spikes --------------------------------------------------------------------------------

QUIETEST_V = 1e-6  # No amplifier is quieter. This keeps noise-free simulations well-posed.
BLOCK_S, LEAST_BLOCK = 0.6e-3, 12  # Samples that share a weight: enough to judge their power.
WHITENING_S, LEAST_WHITENING_ORDER = 0.5e-3, 16  # The noise's model must span the rig's filter.
WHITENING_LASTS = 10  # Windows. The noise's spectrum changes more slowly than the electrode.
MOST_REWEIGHTINGS = 6  # A window settles in three, and in one if it is like the last.
# A window has settled when a round gains less than this share of the noise's power, and its edges
# keep this share of the full weight.
SETTLED_SHARE, HEARD_SHARE = 0.1, 0.2
TOLERATED_POWER = 2.5  # Times the usual. Gaussian noise hardly ever exceeds this in a block.
DISTURBANCE_LASTS_S = 1.5e-3  # The distrust of a synaptic event fades with this time constant.
DISTURBANCE_ONSET_RATIO = 3  # It builds up so many times as fast, since events rise quickly.
SPIKE_UPSTROKE_S = 0.5e-3  # Even a blunted spike rises by `SPIKE_HEIGHT_V` within this time.
SURE_SPIKE_S = 4e-3  # Even a broad spike has fallen again by then.
# If the masks leave less than this share of a window, the cell fires too fast for them.
LEAST_UNMASKED_SHARE = 0.2
# Not zero, so that an edge of the current that is mistaken for a spike can still be fitted.
SUSPECTED_SPIKE_WEIGHT = 1e-3
LARGEST_ELECTRODE_OHMS = 500e6  # A rise that this resistance could not cause is surely a spike.
SPIKE_LOPSIDEDNESS = 2  # Spikes go so much further up than down, and an electrode's transients not.
MEMORY_S = 0.6  # The slowest exponential has forgotten an older current.
UNKNOWN_PAST_S = 1e-3  # The current before a sweep or a gap still acts on the electrode so long.
LEAST_BLOCKS = 10  # A window with fewer usable ones cannot tell its own noise.
# A current that moves less within a block, or than this share of its range, shows only the cell.
LEAST_MOVE_A, LEAST_MOVE_SHARE = 0.5e-12, 0.01
SPREAD_STRIDE = 4  # Every so many samples show a current's spread well enough.
STILL_SHARE = 0.05  # Of the mean move. Between a step's edges every block is below it.

# A recorded current ------------------------------------------------------------------------------

# The correlation of a current's successive changes. Below the first, no filter has smoothed it.
# Between the next two, a step's rise spans enough samples to show the monitor's corner to a fifth.
SHARP_CURRENT, TELLING_SMOOTHNESS, MONITOR_CORNER_ERROR = 0.15, (0.55, 0.98), 0.2

# Screening ---------------------------------------------------------------------------------------

# Linearity and the monitor's filter belong to the rig, so this many sweeps and windows show them.
CHECKED_SWEEPS, CHECKED_WINDOWS = 16, 8
PROBES_S = (0.3e-3, 1e-3, 4e-3, 10e-3)  # Within the electrode's response, after it, and the cell's.
LEAST_RESPONSE_OHMS = 2e6  # Even the largest cells charge further than this within 10 ms.
BEYOND_NOISE = 4.0  # Standard errors. Thousands of sweeps are screened, and chance must fail none.
BEYOND_CHANCE = 5.0  # The same for a chi square, whose upper tail is longer.
CLEAR_ERRORS = 2  # Standard errors, where a mistake costs little.
WOULD_SHOW_RATIO = 2  # The usual response shows in a sweep if it is this far beyond its noise.
BEYOND_DOUBT = 20.0  # Standard errors, for a response that may be pickup common to both channels.
PAUSE_SHARE = 0.1  # A current with this share of the usual spread is a pause in the stimulus.
USUAL_RESPONSE_OHMS = 12e6  # Most cells charge further within 4 ms, so less noise would show them.
DROOP_SHARE = 0.03  # A bare resistor's response may droop by this much, but no cell's.
# An amplifier's gains differ by two or more, and a cell's responses by less; with a margin in
# standard errors.
GAIN_RANGE, GAIN_ERRORS = 1.7, 3.0
CELL_VARIATION = 0.07  # How far a cell's first milliseconds commonly differ between steps.
SUSPECT_GAIN = 1.2  # Three times as far is no longer the cell's doing.
SUSPECT_SHARE = 0.25  # With more odd sweeps than this, the usual response is in doubt as well.
FEWEST_COMPARED = 3  # Of two sweeps, neither is the odd one.
# Commands are shifted if the stored order has this much chi square, plus so many times the shifted
# order's. No one sweep adds more than the first.
SHIFT_EVIDENCE, SHIFT_RATIO = 20.0, 3.0

# Combining windows -------------------------------------------------------------------------------

TOLERATED_DISAGREEMENT = 3.0  # Times the usual chi-square, from which a window is weighed down.
COMBINING_ROUNDS = 4  # Of weighing windows down. More cost time, and change the weights little.
FIRST_COMBINED = 40  # Windows that give a rough kernel, by which the cell's changes are scaled.
MOST_COMBINED = 600  # Further windows would cost memory, and no longer sharpen the split.
# How far one window's step response may stray from the others', as a share of it: late, as the
# cell's conductances change, and early, as the electrode changes in more than its resistance.
CELL_VARIES, ELECTRODE_VARIES = 0.3, 0.02
# Windows share a kernel while the logarithm of their resistance stays within this width, over
# which a kernel is linear in the resistance to half a percent. Seven span a threefold change.
LEVEL_WIDTH, MOST_LEVELS = 0.18, 7
LEAST_DRIFT = 0.03  # Of the resistance. Less is not worth taking out of a level's windows.

# Features of the step response, which only start the fit and scale its discrepancy ---------------

EARLY_S = 1e-3  # The electrode has settled by then.
SLOPE_FROM_S, SLOPE_TO_S, LATE_S = 2e-3, 4e-3, 20e-3  # The cell alone; and near its plateau.
ONSET_SHARE = 0.05  # Of the early response. A Bessel filter's rise is plain from there on.
ANTICIPATING_SHARE = 0.003  # More than this before the current's sample is no rounding error.
SETTLED_S = 0.4e-3  # A patch pipette has mostly settled, so what follows is counted as cell.
RESOLVED_SHARE = 0.2  # With errors above this share of it, the early response shows no features.
UNSEEN_SHARE = 0.05  # From where the error is this share of the response, it is not shown.
CONTINUED_FROM = 0.85  # It then goes on as it did from this share of the root of that time.
FLAT_SHARE = 0.05  # A response that grows by less after the electrode's part may have no cell.
TYPICAL_EARLY_OHMS, TYPICAL_CELL_F = 30e6, 100e-12  # They stand in for features that do not show.
LARGEST_CELL_F = 2e-9  # A response flatter than this capacitance gives may have no cell in it.
LEAST_SLOPE_SHARE = 0.2  # Of that cell's. A flat response still gives a fit a finite cell to start.

# Model discrepancy: what no circuit describes -----------------------------------------------------

# How long each kind lasts: ringing at the onset, glitches of single samples, and a smooth error
# while the electrode settles. The fourth is the cell's own, as its voltage-gated currents set in.
RINGING_S, GLITCH_S, SETTLING_S, ACTIVE_CURRENTS_S = 0.06e-3, 0.15e-3, 0.2e-3, 4e-3
# Their sizes, as shares of the response. They start large, so that the fit can feel its way. The
# least does not shrink with the recording's length, so more data cannot force another circuit.
FIRST_DISCREPANCY = (0.02, 0.002, 0.1, 0.005, 0.1)
LEAST_DISCREPANCY = (5e-3, 2e-4, 3e-2, 1e-3, 1e-2)
LARGEST_VARIANCE_FACTOR = 100  # A round changes a size at most tenfold, lest it overshoot.
RINGING_TURNS = 3  # Ringing changes so many times as fast as it fades.
SETTLING_WITH_RINGING = 0.3  # A rig that rings also settles oddly, by this share of the ringing.
ACTIVE_EXPONENT = 2.0  # A gate opens in proportion to time, and the voltage integrates its current.
# A recorded current's aliases ripple near half the sampling rate: so many samples to either side
# of an edge, in a band of this width in radians per sample.
ALIASING_SAMPLES, ALIASED_BAND = 4.0, 0.5

# Priors: the acquisition chain -------------------------------------------------------------------

# The filter is set to about a third of the sampling rate, but seldom above 10 kHz.
FILTER_SHARE_OF_RATE, HIGHEST_USUAL_FILTER_HZ, FILTER_SPREAD = 0.32, 10e3, 0.4
GIVEN_FILTER_SPREAD = 0.07  # Analogue filters meet their nominal corner about so well.
OPEN_FILTER_SHARE_OF_RATE = 1.0  # A filter that leaves a current's edges sharp is about so wide.
FILTER_POLES = (0.3, 0.45)  # As log2(poles / 4). Most filters have four, and some two or eight.
# Not a logarithm. Converters and the command's own filter take some tens of microseconds, and the
# two channels may be clocked a part of a sample apart. The spreads are seconds plus samples.
DELAY_S, DELAY_SPREAD = 22e-6, (15e-6, 0.02)
# An unusual rig may have any delay that the kernel's taps can hold, and any filter.
ANY_DELAY_SPREAD, ANY_FILTER_SPREAD = (1e-4, 0.7), 1.2
# A command that was aligned is timed by the response's start, to so many seconds plus samples.
ALIGNED_DELAY_SPREAD = (40e-6, 0.5)
ODDS_OF_UNUSUAL_RIG = -2.0  # About one in eight: sharp electrodes, ringing, odd filters.
ODDS_OF_NO_FILTER = -1.0  # A simulation's. It is tried only where the response starts abruptly.
NO_FILTER_RATES = 1e3  # A corner at this many times the sampling rate stands for none.
IN_STEP_SPREAD_SAMPLES = 0.02  # Not a logarithm. Two channels of one converter, or a simulation's.
# A monitor with a filter of its own is mostly the slower, and may be sampled at another moment.
MONITOR_SLOWNESS, MONITOR_DELAY_SPREAD_SAMPLES = (1.8, 0.45), 0.15
MONITOR_NOISE = (0.02, 2.0)  # A picoampere or two, beside a stimulus that moves ten a sample.
UNFILTERED_NOISE_SHARE = 0.01  # The converter adds some of it after the filter.
ALIASES = 4  # On either side. Behind any filter, further ones add under 1% to one sample.
ODDS_OF_OTHER_FILTER = -0.7  # A third of recorded currents have a filter of their own.

# Priors: the amplifier ---------------------------------------------------------------------------

LEAD_S = (0.11e-3, 0.045e-3)  # Not a logarithm. Up to 0.2 ms; a MultiClamp 700B has 0.174.
ODDS_OF_LEAD = -0.7  # Other amplifiers and ranges have next to none.
# A given lead is trusted to so many seconds, and this share of itself.
GIVEN_LEAD_SPREAD_S, GIVEN_LEAD_ERROR = 3e-6, 0.05
BRIDGE_SHARE = (0.85, 0.25)  # Of the pipette's resistance. People stop short of balance.
ODDS_OF_BRIDGE = -0.4  # It is on in a little under half of all recordings.
# Not logarithms. A bridge that is far from balance, on an ordinary rig and on any. The second is so
# wide that no setting is favoured.
FREE_BRIDGES_OHMS, ODDS_OF_FREE_BRIDGE = ((10e6, 15e6), (20e6, 60e6)), (-2.4, 1.5)
GIVEN_BRIDGE_SPREAD, ODDS_OF_ANOTHER_BRIDGE = 0.03, -3.0  # A stated setting is mostly right.
NEUTRALISED_F = (2e-12, 0.9)  # From none to most of a pipette's capacitance.
# The neutralisation's amplifier has a bandwidth of tens of kilohertz. An unusual one may ring.
LOOP_LAG_S, ANY_LOOP_LAG_S, ANY_LOOP_RESONANCE = (4.5e-6, 0.4), (6e-6, 0.7), (0.7, 0.6)

# Priors: the electrode ---------------------------------------------------------------------------

RESISTANCE_OHMS = (16.5e6, 0.52)  # Whole-cell access, from about 6 to 50 MOhm.
GIVEN_RESISTANCE_ERROR = 0.15  # As a share, if none is stated: a membrane test, and some drift.
CAPACITANCE_F = (3.6e-12, 0.62)  # What neutralisation leaves of 4 to 9 pF.
# An unusual rig's, which include sharp electrodes.
ANY_RESISTANCE_OHMS, ANY_CAPACITANCE_F = (30e6, 1.3), (3.3e-12, 1.0)
# Exponents of the resistance there. Sharp electrodes are neutralised harder, and go into large
# somata.
CAPACITANCE_BY_RESISTANCE, SOMA_BY_RESISTANCE = -0.4, 0.7
# No pipette has much more capacitance than these, on an ordinary rig and on any; a soma has. The
# prior falls beyond them as a Gaussian in this power of the excess.
LARGEST_CAPACITANCES_F, EXCESS_CAPACITANCE_EXPONENT = (9e-12, 15e-12), 3
SMALLEST_SOMA_F = 3e-12  # Likewise. That of a sphere of 10 um; a smaller one passes for a pipette.
# A second stage of the electrode always passes for a small soma, and subtracting a part of the cell
# is the worse mistake. So it must be fast, and is believed only on good evidence.
TIP_SHARE_LOGIT, TIP_TIME_S, ODDS_OF_TIP = (-0.3, 0.6), (0.22e-3, 0.3), -3.0
# A pipette that is deep in the bath has a few picofarads near its tip. The time constant is that
# at the typical resistance, and grows with it.
WALL_SHARE_LOGIT, WALL_TIME_S, ODDS_OF_WALL = (0.2, 0.5), (24e-6, 0.4), -1.2
WALL_RESISTANCE_OHMS = (30e6, 0.6)  # Only a narrow tip has much resistance behind it.
# The bath and its reference add a drop outside the pipette's capacitance.
SERIES_SHARE_LOGIT, SERIES_TIME_S, ODDS_OF_SERIES = (-0.5, 0.7), (0.1e-3, 0.5), 0.0
# How far another level may be from the main one: its resistance, and with that a tip's share and
# time constant; then the capacitance, which clogging leaves alone.
LEVEL_RESISTANCE_SPREAD, LEVEL_CAPACITANCE_SPREAD = 0.5, 0.04
ODDS_OF_TURNED_BRIDGE = -2.0  # Pipettes clog more often than people rebalance within a file.

# The fit and the split ---------------------------------------------------------------------------

# The discrepancy's sizes are updated after so many steps. Most fits take five such rounds.
STEPS_PER_ROUND, MOST_ROUNDS = 2, 14
LONGEST_STEP = 1.5  # In standard deviations of the prior. No linearisation holds further.
# Levenberg-Marquardt's damping, in units of the prior's precision, falls after a step that gains.
# After one that does not, it rises, and at once to where it shortens the next.
DAMPING_FALL, DAMPING_RISE, LEAST_RAISED_DAMPING = 5, 10, 3.0
CONVERGED = 0.1  # A round's gain in log evidence, which changes a circuit's weight by 10%.
# A fit is given up if, after so many more rounds like its last, it would still be this far behind.
PATIENCE, HOPELESS = 2, 7.0
START_TIMES_S = (0.5e-3, 2e-3)  # A fit's cell starts with the rise that the kernel shows between.
START_DIVISOR = 5  # Its pipette starts with at least the early response over this, never with none.
START_RIDGE = 1e-4  # Whatever a start leaves undetermined begins at the prior's mean.
# Further starts, as factors on the corner, the capacitance and the bridge: the filter and the
# pipette can stand in for each other, so there are two optima. They are tried for so many rigs
# that are within this log evidence of the best.
FAST_START, SLOW_START = (2.5, 0.25, 0.6), (0.7, 2.0, 1.6)
OTHER_STARTS, MOST_RESTARTED, WORTH_RESTARTING = (FAST_START, SLOW_START), 2, 12.0
# If the best needs this many times the least discrepancy, unusual rigs are started afresh.
POOR_FIT, UNUSUAL_STARTS = 4.0, (FAST_START, (5.0, 0.3, 1.0))
NARROW_START = (0.2, 1.5, 1.0)  # So is the best one, behind a filter far below the sampling rate.
SHARP_RESPONSE_OHMS = 50e6  # A smaller early response is no sharp electrode's.
EXPLAINED_CELL, UNEXPLAINED_CELL = 0.1, 0.8  # The cell's discrepancy, as a share of its response.
MOST_VARIATIONS = 3  # Rounds of changing one part. The best hypothesis is seldom further away.
CONTENDER, MOST_CONTENDERS = 3.5, 3  # Rigs within this of the best are tried with other cells.
LEAST_WEIGHT = 0.01  # A circuit with less changes the kernel too little to be worth computing.
# Errors that no fit sees: the amplifier's gain, as a share of the resistance, and a share of what
# the cell adds while the electrode settles, for cells unlike any prior.
GAIN_ERROR, OVERLAP_ERROR = 0.007, 0.07
# Such a steady current can hold a cell in block. Its soma then has a few megaohms, and is as fast
# as the electrode.
DRIVING_A, BLOCK_ERROR_OHMS = 0.3e-9, 2.5e6
# Splits within this share of the pipette are averaged, so that a tie between them cannot flip.
NEAR_SPLITS = 0.15
# The evidence is approximate, and favours simple circuits. For the error it is divided by this.
EVIDENCE_TEMPERATURE = 1.1
# The odds of the rare hypotheses are those for the error. For the estimate they are so much lower.
ODDS_OF_RARE = -3.6
CONTRADICTED = 4.0  # The log evidence that the data must gain without a given value: 55 to 1.

# Tracking ----------------------------------------------------------------------------------------

LEAST_READING_ERROR = 0.002  # As a share of the resistance. No real electrode is steadier.
SCALE_DIVISOR = 3  # Drift and jumps scale with at least the early response over this.
FEWEST_FOR_LINE = 5  # Readings. With fewer, a jump would bend most lines between neighbours.
FAINT_WINDOW = 15.0  # With this many times the usual error, a window has nothing to add.
# The paces of drift that are tried, as shares of the resistance per root second.
DRIFT_PACES = np.concatenate([[0.0], np.geomspace(1e-4, 0.3, 15)])
COST_OF_DRIFT = 3.0  # Most electrodes are steady, and averaging their windows gains precision.
FAST_DRIFT = 0.02  # Paces beyond this one are ever less likely, and jumps explain them better.
JUMP_SPREAD, LEAST_JUMP = 0.5, 0.08  # As shares of the resistance. A smaller change is drift.
# Between sweeps there is time to clear a pipette or turn a knob. Within one, a single window that
# stands out is more often a disturbance than two jumps.
COST_OF_JUMP_BETWEEN_SWEEPS, COST_OF_JUMP_WITHIN_SWEEP, COST_OF_OUTLIER = 3.0, 7.0, 4.0
LONGEST_PAUSE_S = 10.0  # Beyond this, a pause drifts as between files, and not at the fitted pace.
# In placing a jump: a step in the drop counts as so many samples, since it lasts through the
# electrode's response; and errors beyond so many times the median are taken for disturbances.
DROP_STEP_WEIGHT, CAUCHY_WIDTH = 4.0, 3.0
JUMP_FOOT_SHARE = 0.25  # That step is measured from this share of `EARLY_S` before it.
JUMP_TIE = 1  # Of the samples whose cost is this near the least, the middle one is taken.
LONGEST_JUMP_SEARCH = 1 << 19  # Samples, to bound the memory.

# Between files -----------------------------------------------------------------------------------

# How far a pipette wanders while nothing shows it, as a share of its resistance per root second.
# That is 12% in ten minutes; labs commonly reject a cell whose access changes by 20%.
DRIFT_BETWEEN_FILES = 0.005
# A sweep borrows if its own error is so many times as large. Its current is then faint, so the
# neighbour's other filter does no harm.
OUTDONE_RATIO = 2.0
# Behind a bridge, only a brief transient shows the whole access resistance, and it tends to come
# out low. A membrane test may lie so many standard errors above it.
BRIDGED_ERRORS = 3.0
LEAST_TURN = 0.02  # Of the resistance. A smaller change of a stated bridge is no jump.

# The electrode's kernels -------------------------------------------------------------------------

# A kernel is cut after so many time constants, when a ten-thousandth is left; within these bounds.
KERNEL_TIME_CONSTANTS, SHORTEST_KERNEL_S, LONGEST_KERNEL_S = 9, 1.5e-3, 30e-3
FURTHEST_EXTRAPOLATION = 3.0  # The factor by which a level's circuit may be scaled.

# Warnings and refusals ---------------------------------------------------------------------------

# Limits on the resistance's error: a share of it or ohms, whichever is larger. The first says no
# more than the prior, and the second leaves millivolts in doubt at ordinary currents.
USELESS_ERROR, VAGUE_ERROR = (0.7, 20e6), (0.25, 4e6)
# Brette et al. (2008) ask for an electrode ten times as fast as the membrane. One within the first
# bound is fast for any cell, and one beyond the second blunts any spike.
SLOW_SHARE, SLOW_BOUNDS_S = 0.1, (0.4e-3, 1e-3)
WHOLLY_RESTORED_SHARE = 0.9  # Of the time constant. The rest hardly blunts a spike.
NONLINEAR_SHARE, NONLINEAR_ERRORS = 0.08, 5.0  # Less is within what the cell's own channels do.

# Measuring a rig ---------------------------------------------------------------------------------

MODEL_CELL_TOLERANCE = 0.02  # That of its resistors, and of the amplifier's gain.
ANY_LEAD_S = (0.1e-3, 0.15e-3)  # Not a logarithm. Wide, so that the recording decides.
# A rig file must tell more than the priors do: the lead to this, and the filter to this share.
USEFUL_LEAD_ERROR_S, USEFUL_FILTER_ERROR = 25e-6, 0.3
OPEN_FILTER_HZ = 20e3  # Beyond this a filter hardly shapes an electrode, so any figure will do.
MEASURED_LEAD_ERROR = 0.1  # Resistors and model cells on one amplifier differ by this share.
