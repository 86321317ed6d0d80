# Users' files hold this schema for good. A later version may add optional fields and new types,
# and nothing else. It builds only on types that every NWB 2 release has, so that it can be added
# to an old file without changing that file's version.

groups:
- neurodata_type_def: ElectrodeCompensation
  neurodata_type_inc: NWBDataInterface
  doc: One run of one method, with one set of settings, over the sweeps of a file.
  attributes:
  - {name: description, dtype: text, doc: 'What was done, in words.'}
  - {name: method, dtype: text, doc: The method's registered name.}
  - name: method_version
    dtype: int32
    doc: Raised whenever the same settings give another result.
  - name: is_partial
    dtype: bool
    required: false
    doc: True if its sweeps were estimated with others that the run lacks, or in another order.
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
      How the user asked for the raw series to be read, such as another unit than the file states,
      as a JSON object. It does not apply to a CompensationInputSeries.
  groups:
  - name: provenance
    neurodata_type_inc: CompensationProvenance
    doc: When and with what software the run was made.
  - name: sweeps
    neurodata_type_inc: CompensationSweepsTable
    doc: A row for each sweep, compensated or not.
  - neurodata_type_inc: CompensatedCurrentClampSeries
    quantity: '*'
    doc: The compensated traces.
  - neurodata_type_inc: ElectrodeTrack
    quantity: '*'
    doc: The electrodes over time.
  - neurodata_type_inc: ElectrodeCalibration
    quantity: '*'
    doc: Present if the electrodes were fitted beforehand, and not on the sweeps themselves.
  - neurodata_type_inc: CompensationInputSeries
    quantity: '*'
    doc: Inputs that are nowhere else in the file.

- neurodata_type_def: SeriesResistanceCorrection
  neurodata_type_inc: ElectrodeCompensation
  doc: >-
    One run over the sweeps of a file that are in voltage clamp. In its table of sweeps, a response
    is the recorded current and a stimulus is the voltage command. A track's resistance is the part
    of the access resistance that the amplifier did not compensate.
  datasets:
  - name: evidence
    dtype: text
    doc: >-
      What the run was given besides the samples, as a JSON object in SI units. Its "amplifier" has,
      for each sweep, the stated filter and compensation. Its "access" has, for each electrode, the
      time, value and error of the access resistance that current clamp showed, with the fitted cell.
  groups:
  - neurodata_type_inc: CorrectedVoltageClampSeries
    quantity: '*'
    doc: The corrected currents.

- neurodata_type_def: CorrectedVoltageClampSeries
  neurodata_type_inc: VoltageClampSeries
  doc: >-
    The current that one sweep would have given without the series resistance, or with the run's
    target resistance. NaN where missing.
  links:
  - name: raw_response
    target_type: TimeSeries
    doc: The recorded current. The table of sweeps says which of its samples.
  - name: raw_stimulus
    target_type: TimeSeries
    quantity: '?'
    doc: The voltage command. Absent if it has the same name as the response.
  groups:
  - name: soma_voltage
    neurodata_type_inc: TimeSeries
    doc: The soma's true potential during the recording, in volts.

- neurodata_type_def: CompensationProvenance
  neurodata_type_inc: NWBContainer
  doc: When and with what software a result was made.
  attributes:
  - name: format_version
    dtype: int32
    doc: Raised only if a reader of the previous version would misread the result.
  - {name: created, dtype: text, doc: 'The time of writing, in ISO 8601 with its time zone.'}
  - name: sequence
    dtype: int32
    doc: The place of this result among those in the file, in order of writing, from 1.
  - name: source_sha256
    dtype: text
    required: false
    doc: >-
      The SHA-256 of the whole input file, by which a batch knows finished work. For an input that
      has no path, it covers what identifies that file, and not all of its contents.
  - name: source_identifier
    dtype: text
    required: false
    doc: The identifier of the NWB file that was copied to hold the result, if one was.
  - name: source_url
    dtype: text
    required: false
    doc: >-
      The address of the input, if it was read from the web, without credentials or query. Those of
      several inputs are separated by spaces.
  - name: request_sha256
    dtype: text
    required: false
    doc: A SHA-256 that is the same for runs that were asked for in the same way.
  datasets:
  - name: software
    dtype: text
    dims: [package, name_and_version]
    shape: [null, 2]
    doc: The name and version of each package that the result depends on.

- neurodata_type_def: CompensatedCurrentClampSeries
  neurodata_type_inc: CurrentClampSeries
  doc: The membrane potential during one sweep, without the electrode's drop. NaN where missing.
  links:
  - name: raw_response
    target_type: TimeSeries
    doc: The recorded voltage. The table of sweeps says which of its samples.
  - name: raw_stimulus
    target_type: TimeSeries
    quantity: '?'
    doc: >-
      The stored current. Absent if it has the same name as the response, since HDMF cannot tell
      such links apart. The table of sweeps always has it.
  datasets:
  - name: stimulus_epochs
    dtype: text
    quantity: '?'
    doc: >-
      What was commanded, if that had to be recovered from a monitor, as JSON: the monitor's noise,
      and each epoch's shape, first sample, the sample after its last, the current at its start and
      at its end, and whether it begins with a jump. Currents are in amperes.
  groups:
  - name: injected_current
    neurodata_type_inc: TimeSeries
    quantity: '?'
    doc: >-
      The current that the drop was computed from, in amperes, with any holding current. If it is
      absent, that current is the stimulus plus the run's holding_current.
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
    A row for each sweep. A column with nothing to say about any sweep is left out. Each further
    column named check_* is a figure from the checks of the result.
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
    doc: Compensated; unchanged, if there was no drop to remove; or skipped.
  - name: reason
    neurodata_type_inc: VectorData
    dtype: text
    doc: Why the sweep was skipped; empty if it was not.
  - name: skip_cause
    neurodata_type_inc: VectorData
    dtype: text
    quantity: '?'
    doc: >-
      The kind of that reason, for programs: voltage_clamp, flat_current, weak_stimulus,
      no_response or other.
  - name: response
    neurodata_type_inc: TraceReferences
    doc: The samples of the recorded voltage.
  - name: stimulus
    neurodata_type_inc: TraceReferences
    doc: The samples of the stored current.
  - name: compensated
    neurodata_type_inc: TraceReferences
    doc: The compensated trace.
  - name: response_sha256
    neurodata_type_inc: VectorData
    dtype: text
    doc: >-
      The SHA-256 of the response's samples, unscaled, as little-endian float64. Empty if the sweep
      was not given to the method.
  - name: stimulus_sha256
    neurodata_type_inc: VectorData
    dtype: text
    doc: The SHA-256 of the stimulus's samples, unscaled, as little-endian float64.
  - name: pool
    neurodata_type_inc: VectorData
    dtype: int64
    doc: Sweeps with the same number and sampling rate were estimated together.
  - name: track
    neurodata_type_inc: VectorData
    dtype: text
    doc: The name of the ElectrodeTrack that holds the electrode during this sweep.
  - name: first_window
    neurodata_type_inc: VectorData
    dtype: int64
    doc: The index of this sweep's first window in its track.
  - name: window_count
    neurodata_type_inc: VectorData
    dtype: int64
    doc: The number of this sweep's windows in its track.
  - name: resistance
    neurodata_type_inc: VectorData
    dtype: float64
    doc: The median resistance that was subtracted, in ohms; NaN if no current flowed.
  - name: resistance_error
    neurodata_type_inc: VectorData
    dtype: float64
    quantity: '?'
    doc: The median standard error of that resistance, in ohms.
  - name: jumps
    neurodata_type_inc: VectorData
    dtype: float64
    quantity: '?'
    doc: When the electrode changed suddenly, in seconds from the sweep's first sample.
  - {name: jumps_index, neurodata_type_inc: VectorIndex, quantity: '?', doc: Index into jumps.}
  - name: warnings
    neurodata_type_inc: VectorData
    dtype: text
    quantity: '?'
    doc: Reasons to doubt the estimate.
  - name: warnings_index
    neurodata_type_inc: VectorIndex
    quantity: '?'
    doc: Index into warnings.
  - name: notes
    neurodata_type_inc: VectorData
    dtype: text
    quantity: '?'
    doc: Facts about the estimate that cast no doubt on it.
  - {name: notes_index, neurodata_type_inc: VectorIndex, quantity: '?', doc: Index into notes.}
  - name: warning_topics
    neurodata_type_inc: VectorData
    dtype: text
    quantity: '?'
    doc: What each warning is about, for programs, such as suspect_current or other.
  - name: warning_topics_index
    neurodata_type_inc: VectorIndex
    quantity: '?'
    doc: Index into warning_topics.
  - name: note_topics
    neurodata_type_inc: VectorData
    dtype: text
    quantity: '?'
    doc: What each note is about, for programs, such as bias_added or other.
  - name: note_topics_index
    neurodata_type_inc: VectorIndex
    quantity: '?'
    doc: Index into note_topics.
  - name: verdict
    neurodata_type_inc: VectorData
    dtype: text
    quantity: '?'
    doc: What independent checks say of the result (good, doubtful or bad); empty if unchecked.
  - name: verdict_reasons
    neurodata_type_inc: VectorData
    dtype: text
    quantity: '?'
    doc: Why the verdict is not good.
  - name: verdict_reasons_index
    neurodata_type_inc: VectorIndex
    quantity: '?'
    doc: Index into verdict_reasons.

- neurodata_type_def: ElectrodeTrack
  neurodata_type_inc: NWBContainer
  doc: >-
    One electrode, window by window, over consecutive sweeps. Within a sweep the kernels are blended
    linearly between the windows' centres, except across a jump, where each holds on its own side.
  attributes:
  - {name: description, dtype: text, doc: 'What this track covers, in words.'}
  - {name: sampling_rate, dtype: float64, doc: 'The rate that the kernels are for, in hertz.'}
  - name: clock
    dtype: text
    doc: >-
      What the parameters' times count from: "session", or "concatenated" if the file's sweeps
      overlap in time, as when all start at zero, and were laid end to end instead.
  datasets:
  - name: window_offsets
    dtype: float64
    dims: [window]
    shape: [null]
    doc: Each window's centre, in seconds from the first sample of its sweep.
  - neurodata_type_inc: ElectrodeKernel
    quantity: +
    doc: Always drop_kernel, and any of the others.
  groups:
  - neurodata_type_inc: ElectrodeParameterSeries
    quantity: +
    doc: Always resistance, and whatever else the method fits.
  links:
  - name: electrode
    target_type: IntracellularElectrode
    quantity: '?'
    doc: The electrode that this track describes.

- neurodata_type_def: ElectrodeParameterSeries
  neurodata_type_inc: TimeSeries
  doc: One fitted parameter in its SI unit, with a value for each window.
  datasets:
  - name: error
    dtype: float64
    dims: [window]
    shape: [null]
    quantity: '?'
    doc: One standard error of each value, in the same unit.

- neurodata_type_def: ElectrodeCalibration
  neurodata_type_inc: NWBContainer
  doc: An electrode that was fitted beforehand, and the sweeps that it was fitted on.
  attributes:
  - {name: description, dtype: text, doc: 'What this calibration is, in words.'}
  - name: electrode_name
    dtype: text
    required: false
    doc: The electrode whose sweeps it was applied to. Absent if it was applied to all.
  datasets:
  - name: sweep_names
    dtype: text
    dims: [sweep]
    shape: [null]
    quantity: '?'
    doc: The calibration sweeps' names. Absent if only the fitted electrode was at hand.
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
    doc: The checksums of those samples, formed as in the table of sweeps.
  - name: warnings
    dtype: text
    dims: [warning]
    shape: [null]
    quantity: '?'
    doc: Reasons to doubt the fit.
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
    doc: What each warning is about, as in the table of sweeps.
  - name: note_topics
    dtype: text
    dims: [note]
    shape: [null]
    quantity: '?'
    doc: What each note is about, as in the table of sweeps.
  groups:
  - name: typical
    neurodata_type_inc: ElectrodeTrack
    doc: The fitted electrode, as a single window.

- neurodata_type_def: CompensatedAnalysis
  neurodata_type_inc: NWBDataInterface
  doc: Measurements on compensated traces, or a model fitted to them.
  attributes:
  - {name: description, dtype: text, doc: 'What was done, in words.'}
  - {name: kind, dtype: text, doc: 'What this is, such as spikes, impedance or eif.'}
  - name: kind_version
    dtype: int32
    doc: Raised whenever the contents of this kind, or their meaning, change.
  datasets:
  - {name: settings, dtype: text, doc: 'What was asked for, as a JSON object.'}
  - {name: parameters, dtype: text, doc: 'What was found and is not tabular, as a JSON object.'}
  - name: sweep_names
    dtype: text
    dims: [sweep]
    shape: [null]
    doc: The sweeps that were used.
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
    doc: Single figures, such as how well a model predicts.
  - name: table_layouts
    dtype: text
    quantity: '?'
    doc: >-
      Tables without rows, and columns that are NaN throughout, are left out. This JSON object gives
      the description, the number of rows and all columns of each table that this applies to.
  - {neurodata_type_inc: QuantityArray, quantity: '*', doc: Arrays of numbers.}
  groups:
  - name: provenance
    neurodata_type_inc: CompensationProvenance
    doc: When and with what software the analysis was made.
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
    Stretches of time series, as in TimeSeriesReferenceVectorData, which early NWB 2 releases lack.
    Where there is none, idx_start and count are -1 and the series means nothing.
  dtype:
  - {name: idx_start, dtype: int64, doc: The index of the first sample.}
  - {name: count, dtype: int64, doc: The number of samples.}
  - name: timeseries
    dtype: {target_type: TimeSeries, reftype: object}
    doc: The series that holds them.

- neurodata_type_def: ElectrodeKernel
  neurodata_type_inc: NWBData
  doc: >-
    A filter with a row of taps for each window. With * for convolution, the membrane potential is
    deconvolution_kernel * (response - drop_kernel * stimulus), and the current into the cell is
    current_transfer_kernel * stimulus - shunt_kernel * response. A method with a nonlinear
    electrode subtracts more than this, as its parameters describe. A trace's injected_current, if it
    has one, stands for the stimulus.
  dtype: float64
  dims: [window, tap]
  shape: [null, null]
  attributes:
  - {name: description, dtype: text, doc: 'What this filter does, in words.'}
  - {name: unit, dtype: text, doc: The SI unit of a tap.}
  - {name: lead, dtype: int64, doc: Tap k acts at a lag of k - lead samples.}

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
  - {name: description, dtype: text, doc: 'What the numbers are, and what each axis is.'}
  - {name: unit, dtype: text, doc: The unit of the numbers.}
