"""Figures and HTML reports.

Each kind of result has a module, such as `fit_page`, that describes its report as a `Page`.
`page` writes any `Page` as HTML, and `api` chooses the page for a result.
"""
