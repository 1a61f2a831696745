"""Reports: the findings, tables, charts and files that an outcome is presented as.

Nothing here solves, fits or searches. The report of each verb has a `build_document`, which takes that verb's outcome
and returns a `Document`. The first word of a function's name says what it returns:

    describe_   sentences                  tabulate_   tables
    warn_of_    warnings                   draw_       charts or SVG
    format_     one value as text          summarise_  a part of summary.json
    build_      a document, its sections or their content
"""
