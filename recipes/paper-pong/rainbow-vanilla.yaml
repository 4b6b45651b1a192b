description: The paper's Rainbow, vanilla
extends: [rainbow, _vanilla]
