"""The names under which stored configs of the first release call the estimators."""
