"""`fit.report`: one HTML file for colleagues. Its wording is in the template, page.html."""
