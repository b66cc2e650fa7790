"""A plan as an object file and a C header.

folder.py       Checks the request, and writes the files.
processors.py   What each target may use, and how its processor is recognised.
interface.py    The C functions of one filter. Each is a bound kernel of kernels.py.
memory.py       Sorts their arrays into the plan's constants and one filter's block.
glue.py         The LLVM code between C's calls and the bound kernels.
machine.py      Links that with the kernels, and translates it all.
sources.py      The header, the example and its Makefile.
"""
