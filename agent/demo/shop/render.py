"""render.py TEMPLATE INVOICE"""

import sys
import time

if __name__ == "__main__":
    with open(sys.argv[1]) as template, open(sys.argv[2], "w") as invoice:
        invoice.write(template.read().upper())
        time.sleep(0.25)
