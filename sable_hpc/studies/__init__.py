"""The studies of the paper, as case files, figures and tested claims."""
