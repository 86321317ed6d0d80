# Users' files hold this schema for good. A later version may add optional fields and new types,
# and nothing else. It builds only on types that every NWB 2 release has, so that it can be added
# to an old file without changing that file's version.

groups:
- neurodata_type_def: ElectrodeCompensation
  neurodata_type_inc: NWBDataInterface
  doc: One run of one compensation method, with one set of settings, over the sweeps of a file.
  attributes:
  - {name: description, dtype: text, doc: 'A description of what was done.'}
  - {name: method, dtype: text, doc: The method's registered name.}
  - name: method_version
    dtype: int32
    doc: The method's version, which is increased whenever the same settings give another result.
  - name: is_partial
    dtype: bool
    required: false
    doc: >-
      True if the sweeps were estimated together with sweeps that this run lacks, or in another
      order.
  - name: junction_potential
    dtype: float64
    required: false
    doc: The liquid junction potential that was subtracted, in volts.
  - name: holding_current
    dtype: float64
    required: false
    doc: The constant current that was added to the stimulus, in amperes.
  - name: bridge_balance
    dtype: float64
    required: false
    doc: The resistance that the amplifier had already subtracted, in ohms, if the user gave it.
  datasets:
  - name: settings
    dtype: text
    doc: The method's settings, as a JSON object. Quantities are in SI units.
  - name: reading
    dtype: text
    quantity: '?'
    doc: >-
      The user's options for reading the raw series, such as a unit that replaces the file's, as a
      JSON object. They do not apply to a CompensationInputSeries.
  groups:
  - name: provenance
    neurodata_type_inc: CompensationProvenance
    doc: The time at which the run was made, and the software that made it.
  - name: sweeps
    neurodata_type_inc: CompensationSweepsTable
    doc: The table with a row for each sweep, whether or not it was compensated.
  - neurodata_type_inc: CompensatedCurrentClampSeries
    quantity: '*'
    doc: The compensated traces.
  - neurodata_type_inc: ElectrodeTrack
    quantity: '*'
    doc: The time courses of the electrode estimates.
  - neurodata_type_inc: ElectrodeCalibration
    quantity: '*'
    doc: >-
      The calibrations, which are present if the electrodes were fitted beforehand and not on the
      sweeps themselves.
  - neurodata_type_inc: CompensationInputSeries
    quantity: '*'
    doc: Copies of raw signals that the run used and that are nowhere else in the file.

- neurodata_type_def: SeriesResistanceCorrection
  neurodata_type_inc: ElectrodeCompensation
  doc: >-
    One series-resistance correction of the voltage-clamp sweeps of a file. In its table of sweeps,
    a response is the recorded current and a stimulus is the voltage command. The resistance in an
    ElectrodeTrack is the part of the access resistance that the amplifier did not compensate.
  datasets:
  - name: evidence
    dtype: text
    doc: >-
      The run's inputs other than the samples, as a JSON object in SI units. The key "amplifier"
      gives the stated filter and compensation for each sweep. The key "access" gives, for each
      electrode, the time, value and error of each access resistance that was measured in current
      clamp, with the cell's fitted parameters.
  groups:
  - neurodata_type_inc: CorrectedVoltageClampSeries
    quantity: '*'
    doc: The corrected currents.

- neurodata_type_def: CorrectedVoltageClampSeries
  neurodata_type_inc: VoltageClampSeries
  doc: >-
    The current that one sweep would have given without the series resistance, or with the run's
    target resistance. Missing samples are NaN.
  links:
  - name: raw_response
    target_type: TimeSeries
    doc: The recorded current. The table of sweeps says which of its samples were used.
  - name: raw_stimulus
    target_type: TimeSeries
    quantity: '?'
    doc: The voltage command. This link is absent if the command has the same name as the response.
  groups:
  - name: soma_voltage
    neurodata_type_inc: TimeSeries
    doc: The estimated true potential of the soma during the recording, in volts.

- neurodata_type_def: CompensationProvenance
  neurodata_type_inc: NWBContainer
  doc: The time at which a result was made, and the software that made it.
  attributes:
  - name: format_version
    dtype: int32
    doc: >-
      The version of the storage format, which is increased only if a reader of the previous version
      would misread the result.
  - {name: created, dtype: text, doc: 'The time of writing, in ISO 8601 with its time zone.'}
  - name: sequence
    dtype: int32
    doc: The position of this result among the file's results, in order of writing, from 1.
  - name: source_sha256
    dtype: text
    required: false
    doc: >-
      The SHA-256 of the whole input file, by which a batch recognises finished work. For an input
      that has no path, the digest covers only what identifies that file, and not all of its
      contents.
  - name: source_identifier
    dtype: text
    required: false
    doc: The identifier of the NWB file that was copied to hold the result, if a copy was made.
  - name: source_url
    dtype: text
    required: false
    doc: >-
      The address of the input, without credentials or query, if it was read from the web. The
      addresses of several inputs are separated by spaces.
  - name: request_sha256
    dtype: text
    required: false
    doc: A SHA-256 that is the same for all runs that were requested with the same options.
  datasets:
  - name: software
    dtype: text
    dims: [package, name_and_version]
    shape: [null, 2]
    doc: The name and version of each package that the result depends on.

- neurodata_type_def: CompensatedCurrentClampSeries
  neurodata_type_inc: CurrentClampSeries
  doc: >-
    The membrane potential during one sweep, without the voltage drop across the electrode. Missing
    samples are NaN.
  links:
  - name: raw_response
    target_type: TimeSeries
    doc: The recorded voltage. The table of sweeps says which of its samples were used.
  - name: raw_stimulus
    target_type: TimeSeries
    quantity: '?'
    doc: >-
      The stored current. This link is absent if the current has the same name as the response,
      since HDMF cannot distinguish such links. The table of sweeps always refers to the current.
  datasets:
  - name: stimulus_epochs
    dtype: text
    quantity: '?'
    doc: >-
      The commanded stimulus as JSON, if it had to be recovered from a current monitor. The JSON
      gives the monitor's noise and, for each epoch, its shape, its first sample, the sample after
      its last, the current at its start and at its end, and whether it begins with a jump. Currents
      are in amperes.
  groups:
  - name: injected_current
    neurodata_type_inc: TimeSeries
    quantity: '?'
    doc: >-
      The current from which the voltage drop across the electrode was computed, in amperes,
      including any holding current. If this series is absent, that current is the stimulus plus the
      run's holding_current.
  - name: cell_current
    neurodata_type_inc: TimeSeries
    quantity: '?'
    doc: The current that entered the cell, in amperes.

- neurodata_type_def: CompensationInputSeries
  neurodata_type_inc: TimeSeries
  doc: >-
    A raw voltage or current that a run used and that the file did not hold, such as a calibration
    sweep from another file. Its times are those of the recording that it came from.

- neurodata_type_def: CompensationSweepsTable
  neurodata_type_inc: DynamicTable
  doc: >-
    A table with a row for each sweep. An optional column that would be empty for every sweep is
    left out. Each further column named check_* holds a value from the checks of the result.
  datasets:
  - name: sweep
    neurodata_type_inc: VectorData
    dtype: text
    doc: The sweep's name, which is unique within the run.
  - name: electrode
    neurodata_type_inc: VectorData
    dtype: text
    doc: The name of the sweep's electrode.
  - name: status
    neurodata_type_inc: VectorData
    dtype: text
    doc: The outcome, which is compensated, unchanged (no voltage drop to remove) or skipped.
  - name: reason
    neurodata_type_inc: VectorData
    dtype: text
    doc: The reason why the sweep was skipped, or empty if it was not.
  - name: skip_cause
    neurodata_type_inc: VectorData
    dtype: text
    quantity: '?'
    doc: >-
      The category of the reason for skipping the sweep, as a fixed word for programs:
      voltage_clamp, flat_current, weak_stimulus, no_response or other.
  - name: response
    neurodata_type_inc: TraceReferences
    doc: The samples of the recorded voltage or, in voltage clamp, of the recorded current.
  - name: stimulus
    neurodata_type_inc: TraceReferences
    doc: The samples of the stored current or, in voltage clamp, of the voltage command.
  - name: compensated
    neurodata_type_inc: TraceReferences
    doc: The samples of the compensated trace.
  - name: response_sha256
    neurodata_type_inc: VectorData
    dtype: text
    doc: >-
      The SHA-256 of the response's samples, unscaled, as little-endian float64. It is empty if the
      sweep was not given to the method.
  - name: stimulus_sha256
    neurodata_type_inc: VectorData
    dtype: text
    doc: The SHA-256 of the stimulus's samples, unscaled, as little-endian float64.
  - name: pool
    neurodata_type_inc: VectorData
    dtype: int64
    doc: >-
      The number of the sweep's pool. Sweeps with the same pool number and sampling rate were
      estimated together.
  - name: track
    neurodata_type_inc: VectorData
    dtype: text
    doc: The name of the ElectrodeTrack (the electrode's time course) that covers this sweep.
  - name: first_window
    neurodata_type_inc: VectorData
    dtype: int64
    doc: The index of this sweep's first estimation window in its ElectrodeTrack.
  - name: window_count
    neurodata_type_inc: VectorData
    dtype: int64
    doc: The number of this sweep's estimation windows in its ElectrodeTrack.
  - name: resistance
    neurodata_type_inc: VectorData
    dtype: float64
    doc: >-
      The median electrode resistance that was subtracted, in ohms; NaN if the sweep was skipped or
      no current flowed.
  - name: resistance_error
    neurodata_type_inc: VectorData
    dtype: float64
    quantity: '?'
    doc: The median standard error of the electrode resistance, in ohms.
  - name: jumps
    neurodata_type_inc: VectorData
    dtype: float64
    quantity: '?'
    doc: >-
      The times at which the electrode changed suddenly, in seconds from the sweep's first sample.
  - {name: jumps_index, neurodata_type_inc: VectorIndex, quantity: '?', doc: Index into jumps.}
  - name: warnings
    neurodata_type_inc: VectorData
    dtype: text
    quantity: '?'
    doc: The reasons to doubt the electrode estimate.
  - name: warnings_index
    neurodata_type_inc: VectorIndex
    quantity: '?'
    doc: Index into warnings.
  - name: notes
    neurodata_type_inc: VectorData
    dtype: text
    quantity: '?'
    doc: Facts about the electrode estimate that cast no doubt on it.
  - {name: notes_index, neurodata_type_inc: VectorIndex, quantity: '?', doc: Index into notes.}
  - name: warning_topics
    neurodata_type_inc: VectorData
    dtype: text
    quantity: '?'
    doc: The topic of each warning, as a fixed word for programs, such as suspect_current or other.
  - name: warning_topics_index
    neurodata_type_inc: VectorIndex
    quantity: '?'
    doc: Index into warning_topics.
  - name: note_topics
    neurodata_type_inc: VectorData
    dtype: text
    quantity: '?'
    doc: The topic of each note, as a fixed word for programs, such as bias_added or other.
  - name: note_topics_index
    neurodata_type_inc: VectorIndex
    quantity: '?'
    doc: Index into note_topics.
  - name: verdict
    neurodata_type_inc: VectorData
    dtype: text
    quantity: '?'
    doc: >-
      The verdict of independent checks on the result (good, doubtful or bad), or empty if the sweep
      was not checked.
  - name: verdict_reasons
    neurodata_type_inc: VectorData
    dtype: text
    quantity: '?'
    doc: The reasons why the verdict is not good.
  - name: verdict_reasons_index
    neurodata_type_inc: VectorIndex
    quantity: '?'
    doc: Index into verdict_reasons.

- neurodata_type_def: ElectrodeTrack
  neurodata_type_inc: NWBContainer
  doc: >-
    The time course of one electrode over consecutive sweeps, with an estimate for each window of
    time. Within a sweep, the kernels are blended linearly between the windows' centres. Across a
    jump (a sudden change of the electrode) they are not blended, and each applies on its own side.
  attributes:
  - {name: description, dtype: text, doc: 'A description of which sweeps are covered.'}
  - name: sampling_rate
    dtype: float64
    doc: The sampling rate that the kernels apply to, in hertz.
  - name: clock
    dtype: text
    doc: >-
      The clock of the parameters' times. It is "session", or "concatenated" if the file's sweeps
      overlap in time (as when all start at zero) and were laid end to end instead.
  datasets:
  - name: window_offsets
    dtype: float64
    dims: [window]
    shape: [null]
    doc: Each window's centre, in seconds from the first sample of its sweep.
  - neurodata_type_inc: ElectrodeKernel
    quantity: +
    doc: The electrode's kernels. There is always a drop_kernel, and there may be others.
  groups:
  - neurodata_type_inc: ElectrodeParameterSeries
    quantity: +
    doc: The fitted parameters. There is always a resistance, and the method may fit others.
  links:
  - name: electrode
    target_type: IntracellularElectrode
    quantity: '?'
    doc: The electrode that this track describes.

- neurodata_type_def: ElectrodeParameterSeries
  neurodata_type_inc: TimeSeries
  doc: One fitted parameter in its SI unit, with a value for each estimation window.
  datasets:
  - name: error
    dtype: float64
    dims: [window]
    shape: [null]
    quantity: '?'
    doc: The standard error of each value, in the same unit.

- neurodata_type_def: ElectrodeCalibration
  neurodata_type_inc: NWBContainer
  doc: An electrode estimate that was fitted beforehand, and the sweeps that it was fitted on.
  attributes:
  - {name: description, dtype: text, doc: 'A description of the calibration.'}
  - name: electrode_name
    dtype: text
    required: false
    doc: >-
      The name of the electrode whose sweeps the calibration was applied to. It is absent if the
      calibration was applied to all electrodes.
  datasets:
  - name: sweep_names
    dtype: text
    dims: [sweep]
    shape: [null]
    quantity: '?'
    doc: >-
      The names of the calibration sweeps. They are absent if only the fitted electrode estimate was
      available.
  - name: response
    neurodata_type_inc: TraceReferences
    quantity: '?'
    doc: The voltage of each calibration sweep.
  - name: stimulus
    neurodata_type_inc: TraceReferences
    quantity: '?'
    doc: The current of each calibration sweep.
  - name: sha256
    dtype: text
    dims: [sweep, response_and_stimulus]
    shape: [null, 2]
    quantity: '?'
    doc: The checksums of the calibration sweeps' samples, computed as in the table of sweeps.
  - name: warnings
    dtype: text
    dims: [warning]
    shape: [null]
    quantity: '?'
    doc: The reasons to doubt the fit.
  - name: notes
    dtype: text
    dims: [note]
    shape: [null]
    quantity: '?'
    doc: Facts about the fit that cast no doubt on it.
  - name: warning_topics
    dtype: text
    dims: [warning]
    shape: [null]
    quantity: '?'
    doc: The topic of each warning, as in the table of sweeps.
  - name: note_topics
    dtype: text
    dims: [note]
    shape: [null]
    quantity: '?'
    doc: The topic of each note, as in the table of sweeps.
  groups:
  - name: typical
    neurodata_type_inc: ElectrodeTrack
    doc: The fitted electrode estimate, as a single window.

- neurodata_type_def: CompensatedAnalysis
  neurodata_type_inc: NWBDataInterface
  doc: Measurements on compensated traces, or a model fitted to them.
  attributes:
  - {name: description, dtype: text, doc: 'A description of what was done.'}
  - {name: kind, dtype: text, doc: 'The name of the analysis, such as features, impedance or eif.'}
  - name: kind_version
    dtype: int32
    doc: >-
      The version of the analysis, which is increased whenever its stored contents, or their
      meaning, change.
  datasets:
  - {name: settings, dtype: text, doc: 'The requested settings, as a JSON object.'}
  - {name: parameters, dtype: text, doc: 'The results that are not tables, as a JSON object.'}
  - name: sweep_names
    dtype: text
    dims: [sweep]
    shape: [null]
    doc: The names of the sweeps that were used.
  - name: score_names
    dtype: text
    dims: [score]
    shape: [null]
    quantity: '?'
    doc: The name of each score.
  - name: scores
    dtype: float64
    dims: [score]
    shape: [null]
    quantity: '?'
    doc: The value of each score, such as a measure of how well a model predicts.
  - name: table_layouts
    dtype: text
    quantity: '?'
    doc: >-
      A JSON object that describes the incomplete tables. A table without rows, and a column that is
      NaN throughout, are not stored. For each table that this affects, the object gives the
      description, the number of rows and all columns.
  - {neurodata_type_inc: QuantityArray, quantity: '*', doc: Arrays of numbers.}
  groups:
  - name: provenance
    neurodata_type_inc: CompensationProvenance
    doc: The time at which the analysis was made, and the software that made it.
  - {neurodata_type_inc: CompensatedAnalysisTable, quantity: '*', doc: Tables of results.}
  links:
  - name: compensation
    target_type: ElectrodeCompensation
    doc: The run whose traces were used.

- neurodata_type_def: CompensatedAnalysisTable
  neurodata_type_inc: DynamicTable
  doc: A table of results. Its columns of numbers are QuantityVectorData where they have a unit.
  datasets:
  - name: trace
    neurodata_type_inc: VectorData
    dtype: {target_type: CompensatedCurrentClampSeries, reftype: object}
    quantity: '?'
    doc: The compensated trace that each row is about.

datasets:
- neurodata_type_def: TraceReferences
  neurodata_type_inc: VectorData
  doc: >-
    References to stretches of time series, as in TimeSeriesReferenceVectorData, which early NWB 2
    releases lack. In a row without a stretch, idx_start and count are -1 and the series is
    meaningless.
  dtype:
  - {name: idx_start, dtype: int64, doc: The index of the first sample.}
  - {name: count, dtype: int64, doc: The number of samples.}
  - name: timeseries
    dtype: {target_type: TimeSeries, reftype: object}
    doc: The series that holds the samples.

- neurodata_type_def: ElectrodeKernel
  neurodata_type_inc: NWBData
  doc: >-
    A filter with a row of coefficients for each estimation window. With * for convolution, the
    membrane potential is deconvolution_kernel * (response - drop_kernel * stimulus), and the
    current into the cell is current_transfer_kernel * stimulus - shunt_kernel * response. A method
    with a nonlinear electrode subtracts more than this, as its parameters describe. If a trace has
    an injected_current, that takes the place of the stimulus.
  dtype: float64
  dims: [window, tap]
  shape: [null, null]
  attributes:
  - {name: description, dtype: text, doc: 'A description of what the filter does.'}
  - {name: unit, dtype: text, doc: 'The SI unit of the coefficients.'}
  - name: lead
    dtype: int64
    doc: >-
      The number of coefficients that come before lag zero. Coefficient k acts at a lag of k - lead
      samples.

- neurodata_type_def: QuantityVectorData
  neurodata_type_inc: VectorData
  doc: A column of numbers with a unit.
  # Without a shape, older releases of HDMF take a single number for a scalar, and fail.
  dims: [row]
  shape: [null]
  attributes:
  - {name: unit, dtype: text, doc: The unit of the numbers.}

- neurodata_type_def: QuantityArray
  neurodata_type_inc: NWBData
  doc: An array of numbers with a unit.
  dims: [[i], [i, j], [i, j, k]]
  shape: [[null], [null, null], [null, null, null]]
  attributes:
  - {name: description, dtype: text, doc: 'A description of the numbers and of each axis.'}
  - {name: unit, dtype: text, doc: The unit of the numbers.}
