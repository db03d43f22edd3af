"""The five papers' experiments, rerun with seeds. Each prints a table in Markdown.

Name the ones to run. Those that end in `_large` can take a quarter of an hour each.
"""

import warnings

import papers_chen as chen
import papers_lara as lara
import papers_liu as liu
import papers_ratings as ratings
import papers_shang as shang
from timing import main

if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the papers stop at a set count, and some rows are hopeless
    main(
        *(chen.subspaces, chen.subspaces_large, chen.hopkins, chen.faces),
        *(chen.chen_completion, chen.chen_completion_large, ratings.chen_ratings),
        *(liu.liu_tables, liu.liu_tables_large, liu.liu_map),
        *(lara.lara_table1, lara.lara_table2, lara.lara_table3, lara.lara_table4),
        *(lara.lara_table4_large, ratings.lara_ratings),
        *(ratings.yan_synthetic, ratings.yan_synthetic_large, ratings.yan_ratings),
        *(shang.shang_text, ratings.shang_ratings),
    )
