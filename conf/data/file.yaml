name: file
path: null # rows of 0/1, ±1, yes/no or words: text, a workbook, .npy, .npz or .mat, gzipped or not
validation_path: null # a file in place of validation_fraction
test_path: null # a file in place of test_fraction
label_column: null # a header name or a position from 0; null looks for label, class or target
ignore_columns: [] # names or positions; columns of ids are found without it
categorical_columns: [] # names or positions of columns whose numbers are levels, or [all]
threshold: null # for grey values or counts: a value above it is on
missing: auto # error; keep learns from rows that have a missing cell, and drop leaves them out
groups: auto # false; whether columns that exclude each other are one categorical variable
header: null # whether the first row names the columns; null decides from the content
sheet: null # of a workbook, or the array of an .npz or .mat file, if it has several
image_shape: null # [height, width], for pictures and shifts
batch_size: auto # 100
validation_fraction: 0.1
test_fraction: 0.1
shift: 0
