from pathlib import Path

from setuptools import find_packages, setup

setup(
    name="authd",
    version="0.2.0",
    description="Five old login protocols, one set of accounts, today's security",
    long_description=Path(__file__).with_name("README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    license="MIT",
    python_requires=">=3.11",
    # Without package_dir, an editable install hides twisted/plugins from twistd.
    package_dir={"": "."},
    packages=[*find_packages(include=["authd", "authd.*"]), "twisted.plugins"],
    package_data={
        "authd": ["py.typed", "cli/*.toml", "pages/*.html", "pages/static/*", "store/*.lua"]
    },
    install_requires=[
        "argon2-cffi>=23.1",
        "bcrypt>=4",
        "click>=8.2",
        "cryptography>=47",
        "httptools>=0.7",
        "joserfc>=1.8",
        "msgspec>=0.19",
        "passlib>=1.9.6",
        "prometheus-client>=0.20",
        "pyopenssl>=26",
        "pyotp>=2.9",
        "rich>=13",
        "segno>=1.6",
        "service-identity>=24.2",
        "twisted[tls]>=26.10,<26.11",  # capped while authd/web/internals.py names anything
        "webauthn>=3",
        "zope.interface>=7",
    ],
    extras_require={
        "ldap": ["python-ldap>=3.4"],
        "pam": ["python-pam>=2.1"],
        "postgres": ["psycopg>=3.2"],
        "redis": ["txredisapi>=1.4"],
        "testing": ["pytest", "pytest-twisted"],
    },
    entry_points={"console_scripts": ["authd = authd.cli.main:main"]},
    classifiers=[
        "Framework :: Twisted",
        "Operating System :: POSIX",
        "Programming Language :: Python :: 3",
        "Topic :: System :: Systems Administration :: Authentication/Directory",
    ],
)
