from setuptools import setup

# There is no __init__.py under twisted/: Twisted adds every such folder to its own package.
setup(
    name="authd-example-checker",
    version="1",
    packages=["twisted.plugins"],
    package_dir={"": "."},
)
