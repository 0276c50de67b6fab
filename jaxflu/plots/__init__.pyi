from ._diagram import flow_diagram as flow_diagram
