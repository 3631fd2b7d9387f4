"""Running graphs: resources, workers, plugins, locks and failures."""
